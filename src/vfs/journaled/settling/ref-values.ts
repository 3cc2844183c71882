/** Reads the values of a repository's refs, on both sides and in the base. A loose file hides a line of `packed-refs`. */
import { isFile, isFolder } from '../../../base/attributes.js';
import { MiB } from '../../../base/bytes.js';
import { isDefinitive } from '../../../base/errors.js';
import type { Name } from '../../../base/names.js';
import { forEachAtOnce } from '../../../base/waiting.js';
import { MAX_PAYLOAD_BYTES } from '../../../journal/control-tree.js';
import { idOf } from '../../../journal/records.js';
import type { Session } from '../../../remote/session.js';
import { MISSING } from '../../../store/entries.js';
import { type CachedNode, modeOf, sizeOf } from '../../../store/nodes.js';
import type { Store } from '../../../store/store.js';
import { Base } from '../write/base.js';
import type { Member } from './set-members.js';
import type { Found } from './survey.js';

export const PACKED_REFS = 'packed-refs';

const MAX_FILE_BYTES = 4 * MiB;
const REFS_AT_ONCE = 128;
const PACKED_LINE = /^([0-9a-f]{40,64}) (refs(?:\/[^/. ][^/ ]*)+)$/;
/** The value of a ref that does not exist. */
export const NO_VALUE = '';

export interface RepositoryFile extends Member {
  /** From the repository's own folder. */
  path: string;
}

/** A ref whose loose file or packed line has been changed here. */
export interface OurRef {
  name: string;
  /** There are two if its folder has been removed and made again. */
  files: RepositoryFile[];
  base: string;
  ours: string;
}

export interface TheirRef {
  theirs: string;
  loose: Found | null;
  isPacked: boolean;
}

type Packed = Map<string, string>;

/** Undefined unless all of it is understood. */
function parsePacked(text: string | undefined): Packed | undefined {
  if (text === undefined) return undefined;
  const packed: Packed = new Map();
  for (const line of text.split('\n').filter((each) => /^[^#^]/.test(each))) {
    const [, value, name] = PACKED_LINE.exec(line) ?? [];
    if (!value || !name) return undefined;
    packed.set(name, value);
  }
  return packed;
}

export const isLooseRef = (path: string): boolean => path.startsWith('refs/') && !path.endsWith('.lock');

const baseText = (store: Store, { ino }: CachedNode): string | undefined =>
  new Base(store, ino).read()?.toString('latin1');

/** The cached values in the base, of the refs whose files are among `files`. */
export function baseRefs(store: Store, repository: number, files: RepositoryFile[]): Map<string, string> {
  const packed = files.find(({ path }) => path === PACKED_REFS)?.base;
  const refs = (packed && parsePacked(baseText(store, packed))) ?? new Map<string, string>();
  for (const name of refs.keys()) if (isLooseHere(store, repository, name)) refs.delete(name);
  for (const { path, base } of files) {
    const text = base && isLooseRef(path) ? baseText(store, base) : undefined;
    if (text) refs.set(path, text.trim());
  }
  return refs;
}

/** Undefined if a value is not cached. */
export function ourRefs(store: Store, repository: number, state: RepositoryFile[]): OurRef[] | undefined {
  const ourText = (node: CachedNode): string | undefined =>
    sizeOf(node) > MAX_FILE_BYTES
      ? undefined
      : store.extents.readWhole(node.ino, { start: 0, end: sizeOf(node) })?.toString('latin1');
  const { base, ours } = state.find(({ path }) => path === PACKED_REFS) ?? {};
  const [basePacked, ourPacked] = [
    parsePacked(base ? baseText(store, base) : ''),
    parsePacked(ours ? ourText(ours) : ''),
  ];
  if (!basePacked || !ourPacked) return undefined;

  const changed = new Map<string, RepositoryFile[]>();
  for (const file of state)
    if (isLooseRef(file.path) && (file.isChangedHere || file.base?.ino !== file.ours?.ino))
      changed.set(file.path, [...(changed.get(file.path) ?? []), file]);
  for (const name of [...basePacked.keys(), ...ourPacked.keys()])
    if (basePacked.get(name) !== ourPacked.get(name) && !changed.has(name) && !isLooseHere(store, repository, name))
      changed.set(name, []);

  const refs: OurRef[] = [];
  for (const [name, files] of changed) {
    const [baseFile, ourFile] = [files.find((file) => file.base)?.base, files.find((file) => file.ours)?.ours];
    const baseValue = baseFile ? baseText(store, baseFile)?.trim() : (basePacked.get(name) ?? NO_VALUE);
    const ourValue = ourFile ? ourText(ourFile)?.trim() : (ourPacked.get(name) ?? NO_VALUE);
    if (baseValue === undefined || ourValue === undefined) return undefined;
    refs.push({ name, files, base: baseValue, ours: ourValue });
  }
  return refs;
}

function isLooseHere(store: Store, repository: number, ref: string): boolean {
  let ino = repository;
  for (const name of ref.split('/')) ino &&= store.entries.get({ folder: ino, name: name as Name }) ?? MISSING;
  const node = store.nodes.find(ino);
  return node !== undefined && isFile(modeOf(node));
}

/** The server's refs of one repository. */
export class TheirRefs {
  readonly #lookups = new Map<string, Promise<Found | null | undefined>>();
  readonly #loose = new Map<string, { loose: Found | null; text: string | undefined }>();
  #packed: Packed | undefined;

  constructor(
    private readonly session: Session,
    private readonly repository: Found,
  ) {}

  get isLearnt(): boolean {
    return this.#packed !== undefined;
  }

  /** Undefined if that has not been learnt. */
  get(name: string): TheirRef | undefined {
    const { loose, text } = this.#loose.get(name) ?? {};
    if (!this.#packed || loose === undefined || text === undefined) return undefined;
    const theirs = loose ? text.trim() : (this.#packed.get(name) ?? NO_VALUE);
    return { theirs, loose, isPacked: this.#packed.has(name) };
  }

  /** `packed-refs` is read last, as git does, so that a ref which is being packed is not missed. */
  async learn(names: string[]): Promise<void> {
    try {
      await forEachAtOnce(names, REFS_AT_ONCE, async (name) => {
        const found = await this.#find(name);
        const loose = found && isFolder(found.state.attributes.mode) ? null : found;
        if (loose !== undefined) this.#loose.set(name, { loose, text: await this.#read(loose) });
      });
      const packed = await this.#find(PACKED_REFS);
      if (packed !== undefined) this.#packed = parsePacked(await this.#read(packed));
    } catch (error) {
      if (!this.session.isOpen || !isDefinitive(error)) throw error;
    }
  }

  #find(path: string): Promise<Found | null | undefined> {
    const lookup = this.#lookups.get(path) ?? this.#lookUp(path);
    this.#lookups.set(path, lookup);
    return lookup;
  }

  async #lookUp(path: string): Promise<Found | null | undefined> {
    const slash = path.lastIndexOf('/');
    const folder = slash < 0 ? this.repository : await this.#find(path.slice(0, slash));
    if (!folder) return folder;
    if (!isFolder(folder.state.attributes.mode)) return null;
    const name = path.slice(slash + 1) as Name;
    const { record, more } = await this.session.query({ kind: 'lookup', id: idOf(folder), name, contentBytes: 0 }, 0);
    const entry = record.entries?.find((each) => each.name === name);
    if (entry?.object?.state) return entry.object as Found;
    return entry || record.gone || (record.state && !more) ? null : undefined;
  }

  /** A missing file is empty. Undefined if the file is too large, or changes meanwhile. */
  async #read(found: Found | null): Promise<string | undefined> {
    if (!found) return '';
    const { mode, size } = found.state.attributes;
    if (!isFile(mode) || size > MAX_FILE_BYTES) return undefined;
    let text = '';
    while (text.length < size) {
      const length = Math.min(MAX_PAYLOAD_BYTES, size - text.length);
      const query = { kind: 'read', id: idOf(found), offset: text.length, length } as const;
      const { record, data } = await this.session.query(query, length);
      if (data.length === 0 || record.state?.dataVersion !== found.state.dataVersion) return undefined;
      text += data.toString('latin1');
    }
    return text;
  }
}
