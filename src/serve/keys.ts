/** The pre-shared TLS keys: the key file that a client holds, and the keyring of a controller. */
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { FsError, messageOf, toFsError } from '../base/errors.js';
import { isFileName, nameFromText } from '../base/names.js';
import { disk } from '../base/sqlite/files.js';
import { showText } from '../base/text.js';
import { writeAtomically } from '../host/atomic-write.js';
import type { SharedKey } from '../styx/tls.js';

const FILE_FORMAT = 1;
/** A stored key with limits has a format of its own, since a release that passed over them would grant everything. */
const STORED_FORMATS = { plain: 1, limited: 2 };
const KEY_TEXT = /jcfs-key-(\d+):([0-9a-f]{16}):([0-9a-f]{64})/gi;
const STORED_NAME = /^([0-9a-f]{16})\.json$/;

export interface KeyLimits {
  /** The subfolder to which the key is limited, from the export's root. */
  folder?: string | undefined;
  /** When the key stops working, in milliseconds since 1970. */
  expiresMs?: number | undefined;
}

export interface StoredKey extends SharedKey, KeyLimits {
  name: string;
  readOnly: boolean;
  created: string;
  /** For a key that is derived from one of a group above: that group. It is changed only there. */
  vouchedBy?: string | undefined;
}

export const hasExpired = ({ expiresMs }: KeyLimits): boolean => expiresMs !== undefined && expiresMs <= Date.now();

export const showExpiry = (expiresMs: number): string => new Date(expiresMs).toISOString().replace(/\.\d+/, '');

/** The limits are not part of the key: only the controller's copy of them counts. */
export function keyFileText({ name, id, secret, folder, expiresMs }: StoredKey): string {
  const what = folder === undefined ? 'the export' : `the folder ${showText(folder)}`;
  const until = expiresMs === undefined ? '' : `, until ${showExpiry(expiresMs)} unless it is renewed`;
  return `# The jcfs key "${name}". Whoever has it can mount ${what}${until}.\njcfs-key-${FILE_FORMAT}:${id}:${secret.toString('hex')}\n`;
}

/** Returns the path in its stored form. An empty one, as from an unset variable, must not give an unlimited key. */
export function checkKeyFolder(text: string): string {
  const names = text.split('/').filter((name) => name !== '' && name !== '.');
  if (text.startsWith('/') || names.length === 0 || !names.map(nameFromText).every(isFileName))
    throw new FsError(
      'EINVAL',
      `"${showText(text)}" is not a subfolder: give its path from the export's root, like teams/red`,
    );
  return names.join('/');
}

/** Throws rather than leave out a limit that it cannot read. */
function limitsOf({ folder, expires }: Record<string, unknown>): KeyLimits {
  const expiresMs = typeof expires === 'string' ? Date.parse(expires) : NaN;
  if (folder !== undefined && typeof folder !== 'string') throw new Error('its folder is damaged');
  if (expires !== undefined && Number.isNaN(expiresMs)) throw new Error('its expiry is damaged');
  return {
    folder: folder === undefined ? undefined : checkKeyFolder(folder),
    expiresMs: expires === undefined ? undefined : expiresMs,
  };
}

/** A key is ASCII, so dropping NULs and white space makes the file read the same in any encoding or line ending. */
export function readKeyFile(path: string): SharedKey {
  let text: string;
  try {
    text = readFileSync(path, 'latin1').replace(/[\0\s]/g, '');
  } catch (error) {
    throw new FsError('EINVAL', `cannot read the key file ${path}: ${toFsError(error).message}`);
  }
  const version = Number(/jcfs-key-(\d+):/i.exec(text)?.[1]);
  if (version > FILE_FORMAT)
    throw new FsError('EINVAL', `${path} holds a key of a newer jcfs (format ${version}): upgrade to use it`);
  const keys = new Map(
    [...text.matchAll(KEY_TEXT)].map(([, , id = '', secret = '']) => [id.toLowerCase(), Buffer.from(secret, 'hex')]),
  );
  const [first] = keys;
  if (first && keys.size === 1) return { id: first[0], secret: first[1] };
  const lack = text === '' ? 'is empty' : version ? 'has a key that is cut short or damaged' : 'has no jcfs key';
  const fault = first ? `has ${keys.size} keys` : lack;
  throw new FsError('EINVAL', `${path} ${fault}: it must hold one whole key, as "jcfs key add" prints it`);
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
      const fields = JSON.parse(readFileSync(this.#pathOf(id), 'utf8')) as Record<string, unknown>;
      const { format, name, secret, readOnly, created, vouchedBy } = fields;
      if (format !== STORED_FORMATS.plain && format !== STORED_FORMATS.limited)
        throw new Error(`it was written by a newer jcfs (format ${String(format)}): upgrade to use it`);
      if (!/^[0-9a-f]{64}$/.test(String(secret))) throw new Error('its secret is damaged');
      return {
        id,
        name: String(name),
        secret: Buffer.from(String(secret), 'hex'),
        readOnly: readOnly !== false,
        created: String(created),
        ...(typeof vouchedBy === 'string' && { vouchedBy }),
        ...limitsOf(fields),
      };
    } catch (error) {
      throw new FsError('EINVAL', `cannot use ${this.#pathOf(id)}: ${messageOf(error)}`);
    }
  }

  add(name: string, readOnly: boolean, { folder, expiresMs }: KeyLimits = {}): StoredKey {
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
      folder: folder === undefined ? undefined : checkKeyFolder(folder),
      expiresMs,
    };
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    this.#store(key);
    return key;
  }

  /** Gives a key a new expiry, or none, even if it has expired. */
  renew(name: string, expiresMs: number | undefined): void {
    for (const key of this.#named(name)) this.#store({ ...key, expiresMs });
  }

  revoke(name: string): void {
    for (const { id } of this.#named(name)) rmSync(this.#pathOf(id));
  }

  /** Makes these the only keys that other groups vouch for. Returns whether anything has changed. */
  setVouched(keys: Omit<StoredKey, 'folder'>[]): boolean {
    const factsOf = (key: StoredKey | undefined): string =>
      JSON.stringify([key?.name, key?.secret, key?.readOnly, key?.expiresMs, key?.vouchedBy]);
    const before = new Map(this.all().map((key) => [key.id, key]));
    const wanted = new Set(keys.map(({ id }) => id));
    const gone = [...before.values()].filter(({ id, vouchedBy }) => vouchedBy !== undefined && !wanted.has(id));
    const changed = keys.filter((key) => {
      const known = before.get(key.id);
      return STORED_NAME.test(`${key.id}.json`) && (!known || known.vouchedBy) && factsOf(known) !== factsOf(key);
    });
    for (const { id } of gone) rmSync(this.#pathOf(id));
    if (changed.length > 0) mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    for (const key of changed) this.#store(key);
    return gone.length + changed.length > 0;
  }

  /** The files as they are, by id, for a group to share. */
  texts(): Map<string, string> {
    return new Map(this.ids().map((id) => [id, readFileSync(this.#pathOf(id), 'utf8')]));
  }

  /** Null removes the file. */
  write(id: string, text: string | null): void {
    if (!STORED_NAME.test(`${id}.json`)) throw new FsError('EINVAL', `"${showText(id)}" is not the id of a key`);
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    if (text === null) rmSync(this.#pathOf(id), { force: true });
    else writeAtomically(this.#pathOf(id), text, { mode: 0o600, fsync: true });
    disk.syncFolder(this.folder);
  }

  /** Moves the keys, if there are any, into the folder that the function makes. */
  setAside(newFolder: () => string): void {
    if (this.ids().length > 0) renameSync(this.folder, join(newFolder(), 'keys'));
  }

  #named(name: string): StoredKey[] {
    const keys = this.all().filter((key) => key.name === name);
    const issuer = keys[0]?.vouchedBy;
    if (issuer !== undefined) throw new FsError('EINVAL', `${name} comes from the group ${issuer}: change it there`);
    if (keys.length === 0) throw new FsError('ENOENT', `there is no key named ${name}: "jcfs key list" shows them`);
    return keys;
  }

  #store({ expiresMs, ...key }: StoredKey): void {
    const expires = expiresMs === undefined ? undefined : new Date(expiresMs).toISOString();
    const format = STORED_FORMATS[(key.folder ?? expires) === undefined ? 'plain' : 'limited'];
    const text = JSON.stringify({ format, ...key, secret: key.secret.toString('hex'), expires });
    writeAtomically(this.#pathOf(key.id), text, { mode: 0o600, fsync: true });
  }

  #pathOf(id: string): string {
    return join(this.folder, `${id}.json`);
  }
}
