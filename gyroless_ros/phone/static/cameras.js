// Which back camera to open. Asked for any, Android may give its ultra-wide one.

const WISHES = { width: 640, height: 480, frameRate: 30, resizeMode: "none" };
const ADVICE = {
  NotAllowedError: "Camera access was refused. Allow Camera in this site's settings, " +
    "behind the icon in the address bar, then tap Start.",
  NotFoundError: "This device has no camera. Open the address on a phone.",
  NotReadableError: "Another app is using the camera. Close it, then tap Start.",
};

const facesBack = (camera) =>
  camera.getCapabilities?.().facingMode?.includes("environment") || /back|rear/i.test(camera.label);

// Chrome on Android says "camera2 0, facing back", and the main one has the lowest number.
// Elsewhere the names are words, and the browser's own choice is the main one.
const numberOf = ({ label }) => Number(/(\d+), facing back/.exec(label)?.[1] ?? Infinity);

let chosen = null;

export function chooseCamera(label) {
  chosen = label;
  try {
    localStorage.camera = label;
  } catch {
    // storage is blocked, so the choice lasts as long as the page
  }
}

function choice() {
  try {
    return chosen ?? localStorage.camera;
  } catch {
    return null;
  }
}

async function open(which, signal) {
  try {
    const stream = await navigator.mediaDevices.getUserMedia({ video: { ...WISHES, ...which } });
    const [track] = stream.getVideoTracks();
    signal.addEventListener("abort", () => track.stop());
    return track;
  } catch (error) {
    throw new Error(ADVICE[error.name] ?? `The camera did not start: ${error.message}`, { cause: error });
  }
}

// Gives the track, the back cameras' labels with the one in use, the name of its lens, and a notice
// if it is not the camera that was wanted. The name is empty for the browser's own choice, as
// calibrations remembered without one are for that.
export async function openCamera(video, signal) {
  if (!navigator.mediaDevices) throw new Error("Browsers allow camera access on https:// pages only.");
  if (!video.requestVideoFrameCallback) {
    throw new Error("This browser gives no timestamps for video frames. Update the browser.");
  }
  // Cameras have no labels until one has been opened.
  let track = await open({ facingMode: "environment" }, signal), lens = "";
  const cameras = (await navigator.mediaDevices.enumerateDevices())
    .filter((device) => device.kind === "videoinput" && facesBack(device))
    .sort((a, b) => numberOf(a) - numberOf(b) || 0);
  let inUse = cameras.find(({ deviceId }) => deviceId === track.getSettings().deviceId);
  const wanted = cameras.find(({ label }) => label === choice()) ??
    cameras.find((camera) => numberOf(camera) < Infinity) ?? inUse;
  let failure = choice() && choice() !== wanted?.label ? `“${choice()}” was not found` : "";
  if (wanted !== inUse) {
    track.stop(); // most phones run one camera at a time
    try {
      track = await open({ deviceId: { exact: wanted.deviceId } }, signal);
      [inUse, lens] = [wanted, wanted.label];
    } catch (error) {
      failure = `“${wanted.label}” did not open (${error.cause.message || error.cause.name})`;
      track = await open({ facingMode: "environment" }, signal);
    }
  }
  video.srcObject = new MediaStream([track]);
  await video.play();
  const notice = failure && `The camera ${failure}, so this is “${inUse?.label ?? track.label}”.`;
  return { track, lens, notice, label: inUse?.label, labels: cameras.map(({ label }) => label) };
}
