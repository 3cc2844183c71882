/**
 * Dials one server over ssh again and again, as a good client does:
 * - After a refused login it does not log in again for a long time, since servers ban those who do. A question that nobody
 *   answers counts as one, as it does for them. It still tries a shared connection, which takes no login.
 * - After a connection has gone silent it bypasses a shared one, which may be what has died.
 */
import type { Duplex } from 'node:stream';
import { fileURLToPath } from 'node:url';
import type { Clock } from '../base/clock.js';
import { FsError, hasCode } from '../base/errors.js';
import type { SshAddress } from './address.js';
import { dialSsh, type SshEnding, type SshOptions } from './ssh.js';

const ASKPASS = fileURLToPath(new URL('../../native-deps/askpass', import.meta.url));
/** fail2ban's default is five failures in ten minutes. */
const LOGIN_PAUSE_MS = { first: 15 * 60_000, most: 4 * 3_600_000 };
/** Longer than the interval of a controller's heartbeats. */
const SILENT_MS = 5000;
/** A question that ends sooner was cut short by the mount, to connect afresh. */
const UNANSWERED_MS = 60_000;

export interface DialerOptions extends Pick<
  SshOptions,
  'command' | 'configFile' | 'options' | 'remoteCommand' | 'uploader' | 'env' | 'cwd'
> {
  /** Whether the first connection may ask on the terminal. */
  hasTerminal: boolean;
  password?: string;
  /** A shell command that prints the password. */
  passwordCommand?: string;
}

function askpassEnv({ env, password, passwordCommand }: DialerOptions): NodeJS.ProcessEnv | undefined {
  const common = { SSH_ASKPASS: ASKPASS, JCFS_ASKPASS: '', JCFS_PASSWORD_COMMAND: '' };
  if (passwordCommand !== undefined) return { ...common, JCFS_PASSWORD_COMMAND: passwordCommand };
  if (password !== undefined) return { ...common, JCFS_PASSWORD: password };
  const own = env['SSH_ASKPASS'];
  return own && env['SSH_ASKPASS_REQUIRE'] !== 'never' ? { ...common, JCFS_ASKPASS: own } : undefined;
}

const unanswered = (): FsError =>
  new FsError('EACCES', `nobody has answered ssh's question. "jcfs sync" has a mount ask again`);

export class SshDialer {
  readonly #address: SshAddress;
  readonly #options: DialerOptions;
  readonly #clock: Clock;
  #isFirst = true;
  #doubtsSharing = false;
  /** The user has asked for a login since the last connection was dialled. */
  #isLoginWanted = false;
  #refusal: { error: FsError; pauseMs: number; untilMs: number } | undefined;

  constructor(address: SshAddress, options: DialerOptions, clock: Clock) {
    this.#address = address;
    this.#options = options;
    this.#clock = clock;
  }

  /** Whether the next connection may wait for a person. */
  get mayAsk(): boolean {
    return this.#asking !== 'nobody' && this.#options.password === undefined;
  }

  /** Lets the next connection log in, although the last login was refused, and upload, although the last upload failed. */
  allowLogin(): void {
    this.#options.uploader?.allowUpload();
    this.#isLoginWanted = true;
    if (this.#refusal) this.#refusal.untilMs = 0;
  }

  dial(): Duplex {
    const [asking, refusal] = [this.#asking, this.#standingRefusal];
    const sharing = refusal ? 'only' : this.#doubtsSharing ? 'never' : 'asConfigured';
    const env = { ...this.#options.env, ...(asking === 'askpass' && askpassEnv(this.#options)) };
    this.#isFirst = this.#isLoginWanted = false;
    return dialSsh(this.#address, { ...this.#options, env, asking, sharing }, this.#clock, (ending) => {
      const error = this.#isUnanswered(ending) ? unanswered() : ending.error;
      this.#noteEnding({ ...ending, error }, refusal === undefined);
      return error && refusal && !ending.wasReady ? refusal : error;
    });
  }

  get #standingRefusal(): FsError | undefined {
    return this.#refusal && this.#clock.now() < this.#refusal.untilMs ? this.#refusal.error : undefined;
  }

  get #asking(): SshOptions['asking'] {
    const { hasTerminal, password, passwordCommand } = this.#options;
    if (this.#standingRefusal) return 'nobody';
    if (this.#isFirst && hasTerminal && (password ?? passwordCommand) === undefined) return 'terminal';
    return askpassEnv(this.#options) ? 'askpass' : 'nobody';
  }

  #isUnanswered({ wasAsking, silentMs }: SshEnding): boolean {
    return wasAsking && silentMs >= UNANSWERED_MS && !this.#isLoginWanted;
  }

  #noteEnding({ error, wasReady, silentMs }: SshEnding, mayHaveLoggedIn: boolean): void {
    if (wasReady || !error)
      this.#doubtsSharing = !error && (silentMs >= SILENT_MS || (!wasReady && this.#doubtsSharing));
    if (!mayHaveLoggedIn) return;
    if (wasReady) this.#refusal = undefined;
    else if (error && hasCode(error, 'EACCES')) {
      const pauseMs = this.#refusal ? Math.min(2 * this.#refusal.pauseMs, LOGIN_PAUSE_MS.most) : LOGIN_PAUSE_MS.first;
      this.#refusal = { error, pauseMs, untilMs: this.#clock.now() + pauseMs };
    }
  }
}
