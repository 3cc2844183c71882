/** Reads the leader's files for its followers. Holes and zeros are sent as ranges. */
import { isAllZeros, MiB, type Range } from '../../base/bytes.js';
import { hasCode, unless } from '../../base/errors.js';
import type { Context } from '../../controller/context.js';
import { hashOf } from '../../journal/deltas.js';
import type { TreeFile } from '../../tree/tree.js';
import { type Piece, PIECE_BYTES, type WantedPiece } from '../messages.js';
import { runsOf } from '../sparse.js';
import type { Content } from '../state/entries.js';

const MAX_BYTES_PER_ANSWER = 6 * MiB;
/** Looking for a hole can take as long as the file, and is not worth it for less than this. */
const LEAST_HOLE_BYTES = 64 * 1024;

export type Opened = { file: TreeFile; size: number } | 'gone' | 'unreadable';

/** Call it within a job. */
export async function openForCopying({ locator, state, openObjects }: Context, id: number): Promise<Opened> {
  try {
    const node = (await locator.find(id))?.node ?? (state.catalog.isNamed(id) ? undefined : openObjects.nodeOf(id));
    const size = state.catalog.get(id)?.metadata.attributes.size;
    if (!node || size === undefined) return 'gone';
    return { file: await node.open({ read: true, asOwner: true, keepAtime: true }), size };
  } catch (error) {
    if (!hasCode(error, 'EACCES', 'EPERM', 'EIO')) throw error;
    return 'unreadable';
  }
}

/** The end of the zeros that `data` begins, which was read at the offset. */
async function endOfZeros(file: TreeFile, offset: number, data: Buffer): Promise<number> {
  const end = offset + data.length;
  const hole = data.length >= LEAST_HOLE_BYTES ? await file.nextHole?.(end - 1) : undefined;
  return hole && hole.start < end ? Math.max(end, hole.end) : end;
}

export async function* contentsOf(id: number, file: TreeFile, { start, end }: Range): AsyncGenerator<Content> {
  for (let offset = start; offset < end;) {
    const data = await file.read(offset, Math.min(PIECE_BYTES, end - offset));
    // Someone has just shortened the file, and an event will tell of that.
    if (data.length === 0) return;
    const isHole = data.length >= LEAST_HOLE_BYTES && isAllZeros(data);
    const next = isHole ? Math.min(end, await endOfZeros(file, offset, data)) : offset + data.length;
    for (const run of isHole ? [{ start: offset, end: next, data: undefined }] : runsOf(offset, data))
      yield run.data
        ? { kind: 'bytes', id, offset: run.start, data: run.data }
        : { kind: 'zeros', id, start: run.start, end: run.end };
    offset = next;
  }
}

async function pieceOf(opened: Opened, { offset, hash }: WantedPiece): Promise<Piece> {
  if (typeof opened === 'string') return { kind: opened };
  const { file, size } = opened;
  const data = await unless(['EIO'], file.read(offset, Math.max(0, Math.min(PIECE_BYTES, size - offset))));
  if (!data) return { kind: 'unreadable' };
  if (data.length === PIECE_BYTES && isAllZeros(data))
    return { kind: 'zeros', size, end: await endOfZeros(file, offset, data) };
  return data.length === 0 || hash?.equals(hashOf(data)) ? { kind: 'same', size } : { kind: 'bytes', size, data };
}

/** Answers as many of the requests as fit a message. The files are opened in a job, and read outside it. */
export async function readPieces(context: Context, requests: WantedPiece[]): Promise<Piece[]> {
  const files = new Map<number, Opened>();
  try {
    await context.jobs.run(async () => {
      for (const { id } of requests) if (!files.has(id)) files.set(id, await openForCopying(context, id));
    });
    const pieces: Piece[] = [];
    for (let bytes = 0; pieces.length < requests.length && bytes < MAX_BYTES_PER_ANSWER;) {
      const request = requests[pieces.length] as WantedPiece;
      const piece = await pieceOf(files.get(request.id) as Opened, request);
      pieces.push(piece);
      if (piece.kind === 'bytes') bytes += piece.data.length;
    }
    return pieces;
  } finally {
    for (const opened of files.values()) if (typeof opened !== 'string') opened.file.close();
  }
}
