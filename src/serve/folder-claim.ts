/**
 * Keeps two members on one machine from sharing a folder, where each would undo the other's changes. The claim is an abstract
 * socket, which ends with its process, and unlike a lock is in no program's way.
 */
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { FsError, hasCode } from '../base/errors.js';

function socketOf(folder: string): string {
  const { dev, ino, birthtimeNs } = statSync(folder, { bigint: true });
  return `\0jcfs-member-${dev}-${ino}-${birthtimeNs}`;
}

async function isClaimed(folder: string): Promise<boolean> {
  const probe = connect(socketOf(folder));
  return once(probe, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => probe.destroy());
}

/** Resolves to the function that ends the claim. */
export async function claimFolder(location: string): Promise<() => void> {
  const inUse = (folder: string): FsError =>
    new FsError('EBUSY', `${folder} is in use by another member: give each member a folder of its own`);
  for (let below = location; below !== dirname(below); below = dirname(below))
    if (await isClaimed(dirname(below))) throw inUse(dirname(below));
  const server = createServer((socket) => socket.destroy());
  await once(server.listen(socketOf(location)), 'listening').catch((error: unknown) => {
    throw hasCode(error, 'EADDRINUSE') ? inUse(location) : error;
  });
  return () => server.close();
}
