/**
 * The program that `PageDropper` runs. Its argument is the flags of open(2). Each message names a file, which it opens
 * and closes.
 */
import { closeSync, readdirSync, readlinkSync } from 'node:fs';
import { open } from 'node:fs/promises';

export type OpenRequest = [id: number, latin1Path: string];
export type OpenReply = [id: number, wasOpened: boolean];

/** libfuse lets children inherit its device. A call to a killed mount would hang for as long as the device stayed open. */
function closeFuseDevice(): void {
  for (const entry of readdirSync('/proc/self/fd', { withFileTypes: true })) {
    try {
      if (readlinkSync(`/proc/self/fd/${entry.name}`) === '/dev/fuse') closeSync(Number(entry.name));
    } catch {
      // The descriptor of the listing itself is closed by now.
    }
  }
}

closeFuseDevice();
process.on('message', ([id, path]: OpenRequest) => {
  const reply = (wasOpened: boolean): void => void process.send?.([id, wasOpened] satisfies OpenReply, () => undefined);
  open(Buffer.from(path, 'latin1'), Number(process.argv[2]))
    .then((file) => file.close())
    .then(
      () => reply(true),
      () => reply(false),
    );
});
