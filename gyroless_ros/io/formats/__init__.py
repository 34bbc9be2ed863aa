"""One module for each format of recording. `io.recording.FORMATS` lists them."""
