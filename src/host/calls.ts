/** How commands reach a running process: one call for each connection to a private socket, in lines of JSON. */
import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { type ErrorCode, FsError, toFsError } from '../base/errors.js';
import { listen } from '../styx/transport.js';
import type { Progress } from '../cli/output.js';

export type Call<Request, Result> = (request: Request, onProgress: (progress: Progress) => void) => Promise<Result>;
export type ResultOf<C extends Call<never, unknown>> = Awaited<ReturnType<C>>;

type Message = { progress: Progress } | { result?: unknown } | { error: { code: ErrorCode; message: string } };

export interface CallServer {
  stopListening(): void;
  /** Resolves once the calls under way have been answered. */
  drained(): Promise<unknown>;
}

async function answer(stream: Duplex, calls: object): Promise<void> {
  const send = (message: Message): unknown => stream.writable && stream.write(`${JSON.stringify(message)}\n`);
  // A command may be interrupted at any time. What it began goes on.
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

export async function serveCalls(path: string, calls: object): Promise<CallServer> {
  const answering = new Set<Promise<void>>();
  const listener = await listen({ transport: 'unix', path, aname: '' }, (stream) => {
    const done = answer(stream, calls).finally(() => answering.delete(done));
    answering.add(done);
  });
  return { stopListening: () => listener.close(), drained: () => Promise.all(answering) };
}

/** Rejects with `gone` if nobody answers. */
export async function callSocket(
  path: string,
  name: string,
  request: unknown,
  gone: FsError,
  onProgress?: (progress: Progress) => void,
): Promise<unknown> {
  const socket = connect(path);
  try {
    await once(socket, 'connect').catch(() => Promise.reject(gone));
    socket.write(`${JSON.stringify({ name, request })}\n`);
    for await (const line of createInterface(socket)) {
      const message = JSON.parse(line) as Message;
      if ('error' in message) throw new FsError(message.error.code, message.error.message);
      if (!('progress' in message)) return message.result;
      onProgress?.(message.progress);
    }
    throw gone;
  } finally {
    socket.destroy();
  }
}
