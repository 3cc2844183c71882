import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

/** Ends a hang, and measures nothing. */
const HANG_MS = 120_000;

/** A sqlite3 process, which holds its database open between statements. */
export class Connection {
  #child;
  #closed;
  #lines;
  #errors = '';

  constructor(path) {
    this.#child = spawn('sqlite3', ['-batch', '-bail', path], { timeout: HANG_MS, killSignal: 'SIGKILL' });
    this.#closed = once(this.#child, 'close');
    this.#child.stdin.on('error', () => {});
    this.#child.stderr.on('data', (chunk) => (this.#errors += chunk));
    this.#lines = createInterface(this.#child.stdout)[Symbol.asyncIterator]();
  }

  async execute(sql) {
    this.#child.stdin.write(`${sql};\n.print executed\n`);
    for (let line; line?.value !== 'executed';) {
      line = await this.#lines.next();
      if (line.done) throw new Error(`sqlite3 ended with ${await this.#closed} at "${sql}": ${this.#errors}`);
    }
  }

  async close() {
    this.#child.stdin.end();
    await this.#closed;
  }

  async kill() {
    this.#child.kill('SIGKILL');
    await this.#closed;
  }
}
