import * as fs from 'node:fs';
import { join } from 'node:path';
import { ACL_NAMES } from '../../dist/base/acl.js';
import { aclValueAt, setAclValueAt } from '../support/acls.js';
import { realTimesOf } from './file-times.js';

const PAGE_BYTES = 4096;
const { O_RDONLY, O_NOATIME } = fs.constants;

function readWithoutTrace(path) {
  const fd = fs.openSync(path, O_RDONLY | O_NOATIME);
  try {
    return fs.readFileSync(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/**
 * What a power cut can leave of a real folder. Names and attributes reach the disk in order, as with a journal. Bytes
 * do not: each page of a file, and its growth, may be from any moment since the file was last flushed.
 */
export class Disk {
  /** Goes up with each cut. */
  boots = 0;

  #folder;
  #fileTimes;
  /** The states of the folder, from the last that is surely on the disk. */
  #moments = [];
  /** For each file, its contents from the last that is surely on the disk. */
  #versions = new Map();
  /** A cut makes the folder anew. These give each new inode the number that it stands for. */
  #aliases = new Map();
  #lastTick = 0;

  constructor(folder, fileTimes) {
    this.#folder = folder;
    this.#fileTimes = fileTimes;
    this.beginFlush()();
  }

  /** The backing id that the simulated disk gives to an object of the real one. */
  backingIdOf(realBackingId) {
    const [, realIno, type] = realBackingId.split('.');
    return `0.${this.#inoOf(parseInt(realIno, 36)).toString(36)}.${type}`;
  }

  /** Notes the present state as one that a cut may leave, and returns its tick. */
  record() {
    const moment = { tick: ++this.#lastTick, entries: [] };
    const visit = (path) => {
      const full = join(this.#folder(), path);
      const stat = fs.lstatSync(full, { bigint: true });
      const ino = this.#inoOf(Number(stat.ino));
      const times = this.#fileTimes.of(Number(stat.ino), realTimesOf(stat));
      const size = stat.isFile() ? Number(stat.size) : undefined;
      const acls = ACL_NAMES.map((name) => aclValueAt(full, name));
      moment.entries.push({ path, ino, size, mode: Number(stat.mode), times, acls });
      if (stat.isFile()) this.#recordContent(ino, full, `${stat.ctimeNs} ${stat.mtimeNs} ${size}`);
      else for (const name of fs.readdirSync(full).sort()) visit(join(path, name));
    };
    visit('');
    this.#moments.push(moment);
    return moment.tick;
  }

  /** Of the object with that key, or of everything. Returns the function to call when the flush is complete. */
  beginFlush(backingId) {
    this.record();
    const [tick, { boots }] = [this.#lastTick, this];
    const only = backingId && parseInt(backingId.split('.')[1], 36);
    return () => {
      if (boots !== this.boots) return;
      this.#moments = this.#moments.filter((moment) => moment.tick >= tick);
      for (const [ino, versions] of this.#versions) {
        const flushed = versions.findLastIndex((version) => version.tick <= tick);
        if ((only ?? ino) === ino && flushed > 0) versions.splice(0, flushed);
      }
    };
  }

  /** `random` needs only `pick` and `chance`. */
  cut(random) {
    this.record();
    const moment = random.pick(this.#moments);
    this.#rebuild(moment, (ino, size) => this.#survivingBytes(ino, size, moment.tick, random));
  }

  /** Takes an image of the disk, and returns the function that boots from it. */
  image() {
    this.record();
    const moment = this.#moments.at(-1);
    const contents = new Map([...this.#versions].map(([ino, versions]) => [ino, versions.at(-1).bytes]));
    return () => this.#rebuild(moment, (ino) => contents.get(ino));
  }

  #rebuild(moment, bytesOf) {
    const folder = this.#folder();
    for (const name of fs.readdirSync(folder)) fs.rmSync(join(folder, name), { recursive: true });
    const made = new Map();
    for (const { path, ino, mode, size } of moment.entries.slice(1)) {
      const full = join(folder, path);
      if (made.has(ino)) fs.linkSync(made.get(ino), full);
      else if (size === undefined) fs.mkdirSync(full);
      else fs.writeFileSync(full, bytesOf(ino, size));
      fs.chmodSync(full, mode & 0o7777);
      made.set(ino, full);
    }
    // Only now, since a default ACL would pass to what is made below it.
    for (const { path, acls } of moment.entries.slice(1))
      for (const [index, value] of acls.entries())
        if (value) setAclValueAt(join(folder, path), value, ACL_NAMES[index]);
    for (const { path, ino, times } of moment.entries) {
      const stat = fs.lstatSync(join(folder, path), { bigint: true });
      this.#aliases.set(Number(stat.ino), ino);
      this.#fileTimes.assign(Number(stat.ino), realTimesOf(stat), times);
    }
    this.boots++;
    this.#versions.clear();
    this.beginFlush()();
  }

  #inoOf(realIno) {
    return this.#aliases.get(realIno) ?? realIno;
  }

  #recordContent(ino, path, signature) {
    const versions = this.#versions.get(ino) ?? [{ tick: 0, bytes: Buffer.alloc(0) }];
    this.#versions.set(ino, versions);
    if (versions.at(-1).signature !== signature)
      versions.push({ tick: this.#lastTick, signature, bytes: readWithoutTrace(path) });
  }

  #survivingBytes(ino, size, tick, random) {
    const versions = this.#versions.get(ino);
    const lagging = random.pick(versions.filter((version) => version.tick <= tick)).bytes.length;
    const bytes = Buffer.alloc(random.chance(0.5) ? size : Math.min(size, lagging));
    versions[0].bytes.copy(bytes);
    for (let start = 0; start < bytes.length; start += PAGE_BYTES) {
      const page = random.pick(versions).bytes.subarray(start, start + PAGE_BYTES);
      page.copy(bytes, start);
    }
    return bytes;
  }
}
