/** The audit log: a line of JSON for each change that a client makes. */
import { appendFileSync } from 'node:fs';
import type { Clock } from '../base/clock.js';
import { FsError, toFsError } from '../base/errors.js';
import type { AuditEvent } from '../controller/peer.js';

/** A large file arrives in many writes, which share a line for this long. */
const REPEAT_MS = 1000;

/** The file is opened for each line, so that it can be rotated by renaming it. */
export function openAuditLog(path: string, clock: Clock): (event: AuditEvent) => void {
  const append = (text: string): void => appendFileSync(path, text, { mode: 0o600 });
  try {
    append('');
  } catch (cause) {
    const { code, message } = toFsError(cause);
    throw new FsError(code, `cannot write the audit log ${path} (${message}): give another --audit-log`, { cause });
  }
  let last = { text: '', atMs: 0 };
  let mayBeTorn = false;
  return (event) => {
    const [text, atMs] = [JSON.stringify(event), clock.now()];
    if (event.action === 'write' && text === last.text && Math.abs(atMs - last.atMs) < REPEAT_MS) return;
    const line = `${mayBeTorn ? '\n' : ''}${JSON.stringify({ time: new Date(atMs).toISOString(), ...event })}\n`;
    try {
      append(line);
    } catch (error) {
      // A full disk can keep the start of a line, which the next one must not join.
      mayBeTorn ||= (error as NodeJS.ErrnoException).syscall === 'write';
      throw error;
    }
    mayBeTorn = false;
    last = { text, atMs };
  };
}
