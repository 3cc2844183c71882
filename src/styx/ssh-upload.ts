/**
 * Starts a controller on a server that has no jcfs, within the mount's one login. The server's side is the script
 * native-deps/receive-controller. The server prints a cue, and the mount answers it:
 *
 *   ask PLATFORM   the script, on one line
 *   send           the length and the hash of the archive, on one line, and then the archive
 *   start          what `jcfs ssh-server` expects
 */
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { quote } from 'shlex';
import { KiB } from '../base/bytes.js';
import type { Clock } from '../base/clock.js';
import { FsError, hasCode, messageOf } from '../base/errors.js';

const SCRIPT = new URL('../../native-deps/receive-controller', import.meta.url);

/**
 * Runs an installed jcfs, unless that is missing or lacks its Node. Any login shell must pass this on unchanged, so it has
 * no line break, backslash or exclamation mark. The first line of input is the request, which a forced command expects.
 */
export const UPLOADING_COMMAND =
  `sh -c 'if command -v jcfs >/dev/null; then jcfs ssh-server; s=$?; [ $s = 127 ] || exit $s; fi; read -r line; ` +
  `echo jcfs-upload: ask $(uname -sm) $(getconf GNU_LIBC_VERSION 2>/dev/null || ldd --version 2>&1); ` +
  `read -r line; eval "$(printf %b "$line")"'`;

export const UPLOAD_CUE = /jcfs-upload: (ask|send|start) ?(.*)\n/;

const CHUNK_BYTES = 256 * KiB;
/** ssh takes some megabytes at once, so on a slow link the progress is jerky, and ends well before the upload. */
const STALL_MS = 120_000;
/** A mount connects every few seconds, and must not send all that each time to a server that cannot use it. */
const PAUSE_AFTER_FAILURE_MS = 3_600_000;

export interface Platform {
  system: string;
  machine: string;
  /** Whatever the server says of its C library. */
  libc: string;
}

/** A self-contained controller. */
export interface Bundle {
  id: string;
  unpackedBytes: number;
  /** Resolves to a .tar.gz. */
  pack(): Promise<Buffer>;
}

export interface UploadOptions {
  findBundle(platform: Platform): Promise<Bundle>;
  /** The folder on the server, if it is not the default. */
  place?: string;
  onProgress?: (progress: { doneBytes: number; totalBytes: number }) => void;
}

function scriptFor({ id, unpackedBytes }: Bundle, place = ''): string {
  const script = `id=${quote(id)} bytes=${unpackedBytes} place=${quote(place)}\n${readFileSync(SCRIPT, 'utf8')}`;
  return `${script.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')}\n`;
}

/** Answers the cues of one connection after another. */
export class Uploader {
  readonly #host: string;
  readonly #options: UploadOptions;
  readonly #clock: Clock;
  readonly #offers = new WeakMap<Writable, Bundle>();
  #upload: { input: Writable; movedMs: number } | undefined;
  #failure: { error: FsError; untilMs: number } | undefined;

  constructor(host: string, options: UploadOptions, clock: Clock) {
    this.#host = host;
    this.#options = options;
    this.#clock = clock;
  }

  /** Whether an upload is under way, and has not stalled. */
  get isUploading(): boolean {
    return this.#upload !== undefined && this.#clock.now() - this.#upload.movedMs < STALL_MS;
  }

  /** Lets the next connection upload, although the last upload was of no use. */
  allowUpload(): void {
    this.#failure = undefined;
  }

  /** `input` is the standard input of the connection's ssh. */
  async answer(cue: 'ask' | 'send', detail: string, input: Writable): Promise<void> {
    if (cue === 'send' && this.#failure && this.#clock.now() < this.#failure.untilMs) throw this.#failure.error;
    try {
      await (cue === 'ask' ? this.#offer(detail, input) : this.#send(input));
    } catch (cause) {
      throw new FsError('ENXIO', `jcfs is not installed on ${this.#host}, and ${messageOf(cause)}`, { cause });
    }
  }

  /** The connection has reached its controller, or has ended. */
  finish(input: Writable, error?: FsError): void {
    if (this.#upload?.input !== input) return;
    this.#upload = undefined;
    if (error && hasCode(error, 'ENXIO'))
      this.#failure = { error, untilMs: this.#clock.now() + PAUSE_AFTER_FAILURE_MS };
  }

  async #offer(platform: string, input: Writable): Promise<void> {
    const [system = '', machine = '', ...libc] = platform.split(' ');
    const bundle = await this.#options.findBundle({ system, machine, libc: libc.join(' ') });
    this.#offers.set(input, bundle);
    input.write(scriptFor(bundle, this.#options.place));
  }

  async #send(input: Writable): Promise<void> {
    const bundle = this.#offers.get(input);
    if (!bundle) throw new FsError('EPROTO', 'the server asks for a controller out of turn');
    this.#offers.delete(input);
    const upload = (this.#upload = { input, movedMs: this.#clock.now() });
    const archive = await bundle.pack();
    input.write(`${archive.length} ${createHash('sha256').update(archive).digest('hex')}\n`);
    for (let doneBytes = 0; this.#upload === upload;) {
      this.#options.onProgress?.({ doneBytes, totalBytes: archive.length });
      if (doneBytes === archive.length) return;
      const chunk = archive.subarray(doneBytes, doneBytes + CHUNK_BYTES);
      // A write error means that ssh is exiting, and its exit gives the reason.
      if (await new Promise((done) => input.write(chunk, done))) return;
      doneBytes += chunk.length;
      upload.movedMs = this.#clock.now();
    }
  }
}
