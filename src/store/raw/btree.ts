/** Reads the rows of SQLite's b-trees from raw pages, and goes on past any page or cell that is damaged. */
import type { Pages } from './pages.js';

export type Value = number | string | Buffer | null;

export interface Cell {
  /** 0 in an index, and in a table without rowids. */
  rowid: number;
  /** Decodes the columns, or returns undefined if they are damaged. A column that is the rowid reads as null. */
  values: () => Value[] | undefined;
}

const PageType = { interiorIndex: 2, interiorTable: 5, leafIndex: 10, leafTable: 13 } as const;
const FILE_HEADER_BYTES = 100;
/** By serial type. Type 7 is a float. */
const NUMBER_BYTES = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0];

interface TreePage {
  bytes: Buffer;
  isTable: boolean;
  isLeaf: boolean;
  cellOffsets: number[];
  children: number[];
}

/** Returns the value and the offset after it. */
function readVarint(bytes: Buffer, at: number): [number, number] {
  let value = 0n;
  for (let count = 1; ; count++) {
    const byte = bytes.readUInt8(at++);
    value = count === 9 ? (value << 8n) | BigInt(byte) : (value << 7n) | BigInt(byte & 0x7f);
    if (count === 9 || byte < 0x80) return [Number(BigInt.asIntN(64, value)), at];
  }
}

function decodeValue(type: number, bytes: Buffer): Value {
  if (type >= 12) return type % 2 === 0 ? bytes : bytes.toString();
  if (type === 0) return null;
  if (type >= 8) return type - 8;
  if (type === 7) return bytes.readDoubleBE();
  return type === 6 ? Number(bytes.readBigInt64BE()) : bytes.readIntBE(0, bytes.length);
}

function decodeRecord(payload: Buffer): Value[] {
  const [headerEnd, firstType] = readVarint(payload, 0);
  const values: Value[] = [];
  let end = headerEnd;
  for (let [type, at] = [0, firstType]; at < headerEnd;) {
    [type, at] = readVarint(payload, at);
    const length = NUMBER_BYTES[type] ?? Math.floor((type - 12) / 2);
    if (length < 0) throw new RangeError('an unknown serial type');
    values.push(decodeValue(type, payload.subarray(end, (end += length))));
  }
  if (end !== payload.length) throw new RangeError('the columns do not fill the record');
  return values;
}

/** Runs a decoder. Damage shows as a read beyond the bytes at hand, which is a RangeError. */
function unlessDamaged<T>(decode: () => T): T | undefined {
  try {
    return decode();
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

/** One table or index. */
export class Btree {
  #isDamaged = false;
  readonly #pages: Pages;
  readonly #root: number;
  /** The pointer map, by parent. Made only once damage calls for it. */
  #childrenByMap: Map<number, number[]> | undefined;

  constructor(pages: Pages, root: number) {
    this.#pages = pages;
    this.#root = root;
  }

  /** Whether reading has met damage so far, so that rows may be missing. */
  get isDamaged(): boolean {
    return this.#isDamaged;
  }

  /** Every cell that can be reached, in no order. */
  *cells(): Generator<Cell> {
    const reached = new Set([this.#root]);
    for (const number of reached) {
      const page = this.#parse(number);
      const children = page?.children.filter((child) => this.#mayBeChild(child, number)) ?? [];
      if (!page || children.length < page.children.length) {
        this.#isDamaged = true;
        children.push(...this.#findChildren(number));
      }
      for (const child of children) reached.add(child);
      if (!page || (page.isTable && !page.isLeaf)) continue;
      for (const offset of page.cellOffsets) {
        const cell = unlessDamaged(() => this.#cellAt(page, offset));
        if (cell) yield cell;
        else this.#isDamaged = true;
      }
    }
  }

  #parse(number: number): TreePage | undefined {
    const bytes = this.#pages.get(number);
    const start = number === 1 ? FILE_HEADER_BYTES : 0;
    const type = Object.values(PageType).find((known) => known === bytes?.[start]);
    if (!bytes || !type) return undefined;
    const isLeaf = type === PageType.leafIndex || type === PageType.leafTable;
    const isTable = type === PageType.interiorTable || type === PageType.leafTable;
    return unlessDamaged(() => {
      const pointers = start + (isLeaf ? 8 : 12);
      const length = bytes.readUInt16BE(start + 3);
      // The cell pointers end before the content begins. Beyond them lie the pointers of deleted cells.
      if (pointers + 2 * length > (bytes.readUInt16BE(start + 5) || 65536)) throw new RangeError('too many cells');
      const cellOffsets = Array.from({ length }, (_, index) => bytes.readUInt16BE(pointers + 2 * index));
      const children = isLeaf ? [] : [...cellOffsets, start + 8].map((at) => bytes.readUInt32BE(at));
      return { bytes, isTable, isLeaf, cellOffsets, children };
    });
  }

  /** A damaged pointer can lead into another table, or to a free page whose rows were deleted long ago. */
  #mayBeChild(child: number, parent: number): boolean {
    if (child > this.#pages.count) return false;
    const use = this.#pages.useOf(child);
    if (use.kind !== 'child') return use.kind === 'unknown';
    return use.parent === parent || !this.#parse(use.parent)?.children.includes(child);
  }

  #findChildren(parent: number): number[] {
    if (!this.#childrenByMap) {
      this.#childrenByMap = new Map();
      for (let number = 2; number <= this.#pages.count; number++) {
        const use = this.#pages.useOf(number);
        if (use.kind !== 'child') continue;
        if (!this.#childrenByMap.has(use.parent)) this.#childrenByMap.set(use.parent, []);
        this.#childrenByMap.get(use.parent)?.push(number);
      }
    }
    return this.#childrenByMap.get(parent) ?? [];
  }

  #cellAt({ bytes, isTable, isLeaf }: TreePage, offset: number): Cell {
    const [length, afterLength] = readVarint(bytes, offset + (isLeaf ? 0 : 4));
    const [rowid, start] = isTable ? readVarint(bytes, afterLength) : [0, afterLength];
    const values = (): Value[] | undefined => {
      const decoded = unlessDamaged(() => decodeRecord(this.#payload(bytes.subarray(start), length, isTable)));
      this.#isDamaged ||= !decoded;
      return decoded;
    };
    return { rowid, values };
  }

  /** Joins the part of a record that is in its cell to the rest, which is in a chain of overflow pages. */
  #payload(cell: Buffer, length: number, isTable: boolean): Buffer {
    const { pageBytes, count } = this.#pages;
    const most = isTable ? pageBytes - 35 : Math.floor(((pageBytes - 12) * 64) / 255) - 23;
    if (length <= most) return cell.subarray(0, length);
    if (length > count * pageBytes) throw new RangeError('a record is larger than the file');
    const least = Math.floor(((pageBytes - 12) * 32) / 255) - 23;
    const fitting = least + ((length - least) % (pageBytes - 4));
    const local = fitting <= most ? fitting : least;
    const parts = [cell.subarray(0, local)];
    for (let [held, next] = [local, cell.readUInt32BE(local)]; held < length; held += pageBytes - 4) {
      const page = this.#pages.get(next);
      if (!page) throw new RangeError('an overflow page is missing');
      parts.push(page.subarray(4));
      next = page.readUInt32BE();
    }
    return Buffer.concat(parts, length);
  }
}
