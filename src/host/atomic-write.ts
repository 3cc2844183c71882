import writeFileAtomic from 'write-file-atomic';

const ignoreSignal = (): void => undefined;

/** Leaves the file owned by its writer. By default the library would copy the owner of the file that it replaces. */
const NO_CHOWN = { uid: -1, gid: -1 };

/** Writes a temporary file and renames it to `path`, so that a reader sees all of the text or none of it. */
export function writeAtomically(path: string, text: string, options: { mode?: number; fsync: boolean }): void {
  // The library handles every fatal signal while it writes. Afterwards a signal with no listener has its default
  // action, whereas Node starts with SIGXFSZ ignored. A write past RLIMIT_FSIZE must give EFBIG, not end the process.
  if (!process.listeners('SIGXFSZ').includes(ignoreSignal)) process.on('SIGXFSZ', ignoreSignal);
  writeFileAtomic.sync(path, text, { ...options, chown: NO_CHOWN });
}
