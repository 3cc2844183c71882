/** The pre-shared TLS keys: the key file that a client holds, and the keyring of a controller. */
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { FsError, messageOf, toFsError } from '../base/errors.js';
import { writeAtomically } from '../host/atomic-write.js';
import type { SharedKey } from '../styx/tls.js';

const FORMAT = 1;
const KEY_TEXT = /jcfs-key-(\d+):([0-9a-f]{16}):([0-9a-f]{64})/gi;
const STORED_NAME = /^([0-9a-f]{16})\.json$/;

export interface StoredKey extends SharedKey {
  name: string;
  readOnly: boolean;
  created: string;
}

export const keyFileText = ({ name, id, secret }: StoredKey): string =>
  `# The jcfs key "${name}". Whoever has it can mount the export.\njcfs-key-${FORMAT}:${id}:${secret.toString('hex')}\n`;

/** A key is ASCII, so dropping NULs and white space makes the file read the same in any encoding or line ending. */
export function readKeyFile(path: string): SharedKey {
  let text: string;
  try {
    text = readFileSync(path, 'latin1').replace(/[\0\s]/g, '');
  } catch (error) {
    throw new FsError('EINVAL', `cannot read the key file ${path}: ${toFsError(error).message}`);
  }
  const version = Number(/jcfs-key-(\d+):/i.exec(text)?.[1]);
  if (version > FORMAT)
    throw new FsError('EINVAL', `${path} holds a key of a newer jcfs (format ${version}): upgrade to use it`);
  const keys = new Map(
    [...text.matchAll(KEY_TEXT)].map(([, , id = '', secret = '']) => [id.toLowerCase(), Buffer.from(secret, 'hex')]),
  );
  const [first] = keys;
  if (!first || keys.size > 1)
    throw new FsError('EINVAL', `${path} must hold one whole key, as "jcfs key add" prints it`);
  return { id: first[0], secret: first[1] };
}

/** The keys that a controller accepts. Each is a file in the state folder, which is read again at every use. */
export class Keyring {
  readonly folder: string;

  constructor(stateDir: string) {
    this.folder = join(stateDir, 'keys');
  }

  ids(): string[] {
    return (existsSync(this.folder) ? readdirSync(this.folder) : []).flatMap(
      (file) => STORED_NAME.exec(file)?.[1] ?? [],
    );
  }

  all(): StoredKey[] {
    return this.ids()
      .flatMap((id) => this.find(id) ?? [])
      .sort((one, other) => one.name.localeCompare(other.name));
  }

  /** `id` comes from an unauthenticated client, so it is validated before it is used in a path. */
  find(id: string): StoredKey | undefined {
    if (!STORED_NAME.test(`${id}.json`) || !existsSync(this.#pathOf(id))) return undefined;
    try {
      const { format, name, secret, readOnly, created } = JSON.parse(readFileSync(this.#pathOf(id), 'utf8')) as Record<
        string,
        unknown
      >;
      if (format !== FORMAT)
        throw new Error(`it was written by a newer jcfs (format ${String(format)}): upgrade to use it`);
      if (!/^[0-9a-f]{64}$/.test(String(secret))) throw new Error('its secret is damaged');
      return {
        id,
        name: String(name),
        secret: Buffer.from(String(secret), 'hex'),
        readOnly: readOnly !== false,
        created: String(created),
      };
    } catch (error) {
      throw new FsError('EINVAL', `cannot use ${this.#pathOf(id)}: ${messageOf(error)}`);
    }
  }

  add(name: string, readOnly: boolean): StoredKey {
    if (!/^\w[\w.@-]{0,63}$/.test(name))
      throw new FsError('EINVAL', 'the name of a key has up to 64 letters, digits and ._@-');
    if (this.all().some((key) => key.name === name))
      throw new FsError('EEXIST', `there is a key named ${name} already: revoke it first`);
    const key = {
      id: randomBytes(8).toString('hex'),
      name,
      secret: randomBytes(32),
      readOnly,
      created: new Date().toISOString(),
    };
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    const text = JSON.stringify({ format: FORMAT, ...key, secret: key.secret.toString('hex') });
    writeAtomically(this.#pathOf(key.id), text, { mode: 0o600, fsync: true });
    return key;
  }

  revoke(name: string): void {
    const keys = this.all().filter((key) => key.name === name);
    if (keys.length === 0) throw new FsError('ENOENT', `there is no key named ${name}: "jcfs key list" shows them`);
    for (const { id } of keys) rmSync(this.#pathOf(id));
  }

  #pathOf(id: string): string {
    return join(this.folder, `${id}.json`);
  }
}
