// The figures on the page, as text.

const STEEPEST = 85; // degrees of pitch, beyond which roll and yaw turn about the same axis

export function anglesText(angles) {
  const [roll, pitch, yaw] = angles.map((angle) => `${Math.round(angle)}°`);
  if (Math.abs(angles[1]) <= STEEPEST) return `Roll ${roll} · Pitch ${pitch} · Yaw ${yaw}`;
  return `Pitch ${pitch}, straight ${angles[1] > 0 ? "down" : "up"}`;
}

// The σ is rounded up, so that it never shows as zero.
export function distanceText([metres, sigma]) {
  const digits = sigma < 0.02 ? 3 : 2, shown = Math.ceil(sigma * 10 ** digits) / 10 ** digits;
  return `${metres.toFixed(digits)} m ± ${shown.toFixed(digits)} m (1σ)`;
}

// The take, and how it ends.
export function recordingTexts({ name, seconds, hasFailed }) {
  if (hasFailed) return ["The recording has stopped", "the computer's terminal says why"];
  const clock = `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
  return [`Recording ${name} · ${clock}`, "Ctrl-C on the computer ends it"];
}

export function stoppedText(recording) {
  if (!recording || recording.hasFailed) return "Stopped. Tap Start to go on.";
  return `Stopped. Everything so far is saved in ${recording.name} on the computer. ` +
    "Tap Start to record more, or press Ctrl-C there to end the recording.";
}
