/** Names a set of files, and packs it into an archive. */
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { MiB } from '../base/bytes.js';
import { FsError, hasCode } from '../base/errors.js';
import { SYSTEM_PATH } from '../base/programs.js';
import type { Files } from './files.js';

/** Pieces are compressed side by side. gzip reads them as one stream. */
const PIECE_BYTES = 8 * MiB;

export interface Description {
  /** The version, and a hash of the files. */
  id: string;
  unpackedBytes: number;
}

/** Every mount computes this, so the large files of Node count only with their sizes. */
export function describeFiles(files: Files): Description {
  const hash = createHash('sha256');
  let unpackedBytes = 0;
  for (const [name, path] of [...files].sort(([one], [other]) => (one < other ? -1 : 1))) {
    const { size } = statSync(path);
    unpackedBytes += size;
    hash.update(`${name}\0${size}\0`);
    if (!name.startsWith('runtime/')) hash.update(readFileSync(path));
  }
  const { version } = JSON.parse(readFileSync(files.get('package.json') as string, 'utf8')) as { version: string };
  return { id: `${version}-${hash.digest('hex').slice(0, 16)}`, unpackedBytes };
}

async function tarAndCompress(folder: string, level: number): Promise<Buffer> {
  const tar = spawn('tar', ['-chf', '-', '.'], { cwd: folder, env: { PATH: SYSTEM_PATH, LC_ALL: 'C' } });
  const pieces: Promise<Buffer>[] = [];
  let [chunks, length, stderr]: [Buffer[], number, string] = [[], 0, ''];
  const endPiece = (): void => {
    pieces.push(promisify(gzip)(Buffer.concat(chunks), { level, chunkSize: MiB }));
    [chunks, length] = [[], 0];
  };
  tar.stdout.on('data', (chunk: Buffer) => {
    chunks.push(chunk);
    if ((length += chunk.length) >= PIECE_BYTES) endPiece();
  });
  tar.stderr.on('data', (chunk: Buffer) => (stderr += chunk.toString()));
  const [status] = (await once(tar, 'close').catch((error: unknown) => {
    throw hasCode(error, 'ENOENT') ? new FsError('ENOENT', 'tar is missing on this machine') : error;
  })) as [number | null];
  if (status !== 0) throw new FsError('EIO', stderr.split('\n')[0] || 'tar failed');
  endPiece();
  return Buffer.concat(await Promise.all(pieces));
}

/** Resolves to a .tar.gz. `level` is zlib's. */
export async function packFiles(files: Files, level: number): Promise<Buffer> {
  const links = mkdtempSync(join(tmpdir(), 'jcfs-pack-'));
  try {
    for (const [name, path] of files) {
      mkdirSync(dirname(join(links, name)), { recursive: true });
      symlinkSync(path, join(links, name));
    }
    return await tarAndCompress(links, level);
  } finally {
    rmSync(links, { recursive: true, force: true });
  }
}
