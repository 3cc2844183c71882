/**
 * Plain 9P clients, of which each talks to one member only, and so stays with a leader that has been replaced. They have no
 * cache that could send anything again. Each record has a place of its own: in one shared file, or in a new file.
 */
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { StyxClient } from '../../../dist/styx/client.js';
import { openFile, walkTo } from '../../support/styx.js';

const RECORD_BYTES = 64;
const READ_WRITE = 2;
const PAUSE_MS = { writing: 40, refused: 100 };

const bytesOf = ({ number }) => Buffer.from(`record ${number}`.padEnd(RECORD_BYTES - 1, '.') + '\n');

export class StockClients {
  /** The acknowledged records. */
  records = [];
  #count = 0;
  #clients = new Set();
  #reader;
  #isStopped = false;

  /** `onWritten` is given the time at which an acknowledged write began. */
  constructor({ site, folder, random, onWritten, onFault }) {
    Object.assign(this, { site, folder, random, onWritten, onFault });
    this.running = Promise.all(Object.values(site.group.members).map((member) => this.#run(member)));
  }

  async stop() {
    this.#isStopped = true;
    for (const client of this.#clients) client.close();
    await this.running;
  }

  /** Returns a function that lets the member's client write again. */
  onlyRead(member) {
    this.#reader = member;
    return () => (this.#reader = undefined);
  }

  /** The records that a member's folder must have, and lacks. */
  lostIn(exported) {
    const shared = readFileSync(join(exported, this.folder, 'records'));
    const has = (record) => {
      const { name, offset } = record;
      try {
        const file = name === 'records' ? shared : readFileSync(join(exported, this.folder, name));
        return file.subarray(offset, offset + RECORD_BYTES).equals(bytesOf(record));
      } catch (error) {
        if (error.code !== 'ENOENT') throw error;
        return false;
      }
    };
    return this.records.filter((record) => this.#isPromised(record) && !has(record));
  }

  /** Only a power cut may take what has not been synced. */
  #isPromised({ isSynced, powerCuts }) {
    return isSynced || powerCuts === this.site.powerCuts;
  }

  async #run(member) {
    for (; !this.#isStopped; await sleep(PAUSE_MS.refused)) {
      if (member.port === undefined) continue;
      const client = new StyxClient(connect({ port: member.port, host: '127.0.0.1', noDelay: true }));
      this.#clients.add(client);
      try {
        await client.negotiate('9P2000.L');
        await client.attach(client.newFid(), '', { uid: process.getuid() });
        const shared = await openFile(client, `${this.folder}/records`, READ_WRITE);
        for (;;) await this.#step(client, shared, member.name).then(() => sleep(PAUSE_MS.writing));
      } catch (error) {
        // A member that does not serve refuses, and one that stops serving hangs up.
        if (!['ENOTCONN', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE', 'EREMCHG'].includes(error.code))
          this.onFault(`the stock client of ${member.name}: ${error.code} ${error.stack}`);
      } finally {
        client.close();
        this.#clients.delete(client);
      }
    }
  }

  async #step(client, shared, member) {
    const last = this.records.findLast(({ name }) => name === 'records');
    const found = last && (await client.read(shared, last.offset, RECORD_BYTES));
    if (last && this.#isPromised(last) && !found.equals(bytesOf(last)))
      this.onFault(`stale read in ${this.folder}: ${member} lacks a record that ${last.member} had acknowledged`);
    if (member === this.#reader) return;
    const [number, startMs, { powerCuts }] = [this.#count++, performance.now(), this.site];
    const isNew = this.random.chance(0.1);
    const place = isNew ? { name: `file-${number}`, offset: 0 } : { name: 'records', offset: number * RECORD_BYTES };
    const record = { number, member, powerCuts, ...place };
    const fid = isNew ? await walkTo(client, this.folder) : shared;
    if (isNew) await client.request('lcreate', { fid, name: place.name, flags: READ_WRITE, mode: 0o644, gid: 0 });
    await client.write(fid, place.offset, bytesOf(record));
    this.records.push(record);
    this.onWritten(startMs);
    if (this.random.chance(0.3)) {
      await client.request('fsync', { fid, dataOnly: 0 });
      record.isSynced = true;
    }
    if (isNew) client.release(fid);
  }
}
