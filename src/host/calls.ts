/**
 * The protocol of the control sockets, by which commands reach a running mount, relay or controller. A connection
 * carries one call, in lines of JSON: the request, any number of progress reports, and then a result or an error.
 */
import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { type ErrorCode, FsError, toFsError } from '../base/errors.js';
import { listen } from '../styx/transport.js';

export interface Progress {
  doneBytes: number;
  totalBytes: number;
}

export type ProgressListener = (progress: Progress) => void;
export type Call<Request, Result> = (request: Request, onProgress: ProgressListener) => Promise<Result>;
export type ResultOf<C extends Call<never, unknown>> = Awaited<ReturnType<C>>;

type Message = { progress: Progress } | { result?: unknown } | { error: { code: ErrorCode; message: string } };

export interface CallServer {
  stopListening(): void;
  /** Resolves once the calls under way have been answered. */
  drained(): Promise<unknown>;
}

async function answer(stream: Duplex, calls: object): Promise<void> {
  const send = (message: Message): unknown => stream.writable && stream.write(`${JSON.stringify(message)}\n`);
  // The calling command may be interrupted at any time. Its call still runs to the end.
  const lines = createInterface(stream).on('error', () => undefined);
  stream.on('error', () => undefined);
  try {
    const [line = '{}'] = (await Promise.race([once(lines, 'line'), once(lines, 'close')])) as [string?];
    const { name, request } = JSON.parse(line) as { name: string; request: unknown };
    const call = Object.hasOwn(calls, name) ? (calls as Record<string, Call<unknown, unknown>>)[name] : undefined;
    if (!call) throw new FsError('ENOSYS', 'that process runs another version of jcfs: start it again');
    send({ result: await call(request, (progress) => send({ progress })) });
  } catch (error) {
    const { code, message } = toFsError(error);
    send({ error: { code, message } });
  }
  await new Promise((resolve) => stream.end(resolve));
}

/** Listens on the Unix socket `path`. Each own property of `calls` is a `Call` that a command may make by name. */
export async function serveCalls(path: string, calls: object): Promise<CallServer> {
  const answering = new Set<Promise<void>>();
  const listener = await listen({ transport: 'unix', path, aname: '' }, (stream) => {
    const done = answer(stream, calls).finally(() => answering.delete(done));
    answering.add(done);
  });
  return { stopListening: () => listener.close(), drained: () => Promise.all(answering) };
}

/** Makes one call. Rejects with `noAnswer` if nothing listens on `path`, or the connection ends without a result. */
export async function callSocket(
  path: string,
  name: string,
  request: unknown,
  noAnswer: FsError,
  onProgress?: ProgressListener,
): Promise<unknown> {
  const socket = connect(path);
  try {
    await once(socket, 'connect').catch(() => Promise.reject(noAnswer));
    socket.write(`${JSON.stringify({ name, request })}\n`);
    for await (const line of createInterface(socket)) {
      const message = JSON.parse(line) as Message;
      if ('error' in message) throw new FsError(message.error.code, message.error.message);
      if (!('progress' in message)) return message.result;
      onProgress?.(message.progress);
    }
    throw noAnswer;
  } finally {
    socket.destroy();
  }
}
