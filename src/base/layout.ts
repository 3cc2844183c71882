/** Binary layouts, each written once and used for both encoding and decoding. */
import { compileFunction } from 'node:vm';
import { malformed, Reader, Writer } from './bytes.js';
import { checkName, type Name } from './names.js';

export interface Layout<T> {
  read(reader: Reader): T;
  write(writer: Writer, value: T): unknown;
}

export type ValueOf<L> = L extends Layout<infer T> ? T : never;

type Fields = Record<string, Layout<unknown>>;
type OptionalFields<F extends Fields> = { [K in keyof F]: undefined extends ValueOf<F[K]> ? K : never }[keyof F];
type Flatten<T> = { [K in keyof T]: T[K] };
export type StructOf<F extends Fields> = Flatten<
  { [K in Exclude<keyof F, OptionalFields<F>>]: ValueOf<F[K]> } & { [K in OptionalFields<F>]?: ValueOf<F[K]> }
>;

export const u8: Layout<number> = { read: (r) => r.u8(), write: (w, value) => w.u8(value) };
export const u16: Layout<number> = { read: (r) => r.u16(), write: (w, value) => w.u16(value) };
export const u32: Layout<number> = { read: (r) => r.u32(), write: (w, value) => w.u32(value) };
export const u53: Layout<number> = { read: (r) => r.u53(), write: (w, value) => w.u53(value) };
export const u64: Layout<bigint> = { read: (r) => r.u64(), write: (w, value) => w.u64(value) };
export const i64: Layout<bigint> = { read: (r) => r.i64(), write: (w, value) => w.i64(value) };
export const flag: Layout<boolean> = { read: (r) => r.u8() !== 0, write: (w, value) => w.u8(value ? 1 : 0) };

/** A two-byte length, followed by that many bytes. */
export const string: Layout<Name> = {
  read: (r) => r.name(r.u16()),
  write: (w, value) => w.u16(value.length).name(value),
};

/** A `string` that is checked, when read, to be a valid file name. */
export const fileName: Layout<Name> = { ...string, read: (r) => checkName(string.read(r)) };

/** A `string` that holds ASCII text. */
export const text = string as Layout<string>;

/** A four-byte length, followed by that many bytes. */
export const blob: Layout<Buffer> = {
  read: (r) => r.bytes(r.u32()),
  write: (w, value) => w.u32(value.length).bytes(value),
};

/** One byte says whether the value follows. */
export function optional<T>(layout: Layout<T>): Layout<T | undefined> {
  return {
    read: (r) => (flag.read(r) ? layout.read(r) : undefined),
    write: (w, value) => (value === undefined ? w.u8(0) : layout.write(w.u8(1), value)),
  };
}

/** A last field that may be absent, because older versions of the format lack it. */
export function trailing<T>(layout: Layout<T>): Layout<T | undefined> {
  return {
    read: (r) => (r.left > 0 ? layout.read(r) : undefined),
    write: (w, value) => value === undefined || layout.write(w, value),
  };
}

export function list<T>(count: Layout<number>, item: Layout<T>): Layout<T[]> {
  return {
    read(r) {
      const length = count.read(r);
      if (length > r.left) throw malformed('a count exceeds what follows it');
      const values: T[] = [];
      while (values.length < length) values.push(item.read(r));
      return values;
    },
    write(w, values) {
      count.write(w, values.length);
      for (const value of values) item.write(w, value);
    },
  };
}

/**
 * The fields in the order given, with no padding. The code is generated, from the field names alone: a loop that all
 * structs share gives V8 no shape to optimise for, and is several times slower.
 */
export function struct<F extends Fields>(fields: F): Layout<StructOf<F>> {
  const names = Object.keys(fields).map((name) => JSON.stringify(name));
  const source = `return {
    read: (r) => ({ ${names.map((name, index) => `${name}: l${index}.read(r)`).join(', ')} }),
    write(w, value) { ${names.map((name, index) => `l${index}.write(w, value[${name}]);`).join(' ')} },
  };`;
  const build = compileFunction(
    source,
    names.map((_, index) => `l${index}`),
  ) as (...layouts: Layout<unknown>[]) => Layout<StructOf<F>>;
  return build(...Object.values(fields));
}

/** A field that always has this value, and takes no bytes. */
const constant = <T>(value: T): Layout<T> => ({ read: () => value, write: () => undefined });

/** One byte: the word's index in the list. New words must therefore be added at the end. */
export function oneOf<const T extends string>(words: readonly T[]): Layout<T> {
  return {
    read(r) {
      const word = words[r.u8()];
      if (word === undefined) throw malformed('unknown kind');
      return word;
    },
    write: (w, word) => w.u8(words.indexOf(word)),
  };
}

type UnionOf<V extends Record<string, Fields>> = { [K in keyof V]: Flatten<{ kind: K } & StructOf<V[K]>> }[keyof V];

/** The variant's index as one byte, followed by its fields. New variants must be added at the end. */
export function union<V extends Record<string, Fields>>(variants: V): Layout<UnionOf<V>> {
  const kinds = oneOf(Object.keys(variants));
  const bodies = new Map(
    Object.entries(variants).map(([kind, fields]) => [kind, struct({ kind: constant(kind), ...fields })]),
  );
  const bodyOf = (kind: string): Layout<object> => bodies.get(kind) as Layout<object>;
  return {
    read: (r) => bodyOf(kinds.read(r)).read(r) as UnionOf<V>,
    write(w, value) {
      const { kind } = value as { kind: string };
      kinds.write(w, kind);
      bodyOf(kind).write(w, value);
    },
  };
}

export function encode<T>(layout: Layout<T>, value: T, expectedBytes?: number): Buffer {
  const writer = new Writer(expectedBytes);
  layout.write(writer, value);
  return writer.finish();
}

export function decode<T>(layout: Layout<T>, bytes: Buffer): T {
  const reader = new Reader(bytes);
  const value = layout.read(reader);
  if (reader.left > 0) throw malformed('it has bytes left over');
  return value;
}
