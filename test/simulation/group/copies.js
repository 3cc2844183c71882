import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { ACL_NAMES } from '../../../dist/base/acl.js';
import { aclAt } from '../../support/acls.js';
import { pathsInFolder } from '../actions.js';
import { realTimesOf } from '../file-times.js';

const OWN_TABLES = ['member', 'copies', 'wanted', 'redo'];

/** A line for each path: its mode, mtime, ACLs and bytes, and the first name of the same object. */
function describe(folder, fileTimes) {
  const firstNames = new Map();
  return ['', ...pathsInFolder(folder)].map((path) => {
    const full = join(folder, path);
    const stat = fs.lstatSync(full, { bigint: true });
    if (!firstNames.has(stat.ino)) firstNames.set(stat.ino, path);
    const { mtime } = fileTimes.of(Number(stat.ino), realTimesOf(stat));
    const bytes = stat.isFile() ? [stat.size, createHash('md5').update(fs.readFileSync(full)).digest('hex')] : [];
    const acls = ACL_NAMES.map((name) => aclAt(full, name));
    return [`/${path}`, stat.mode.toString(8), mtime, ...acls, ...bytes, firstNames.get(stat.ino)].join(' ');
  });
}

/** The lines in which a member's folder and the leader's differ. */
export function differingCopies({ leader, members, fileTimes }) {
  const original = describe(leader.folder, fileTimes);
  return members.flatMap(({ name, folder }) => {
    const copy = folder === leader.folder ? original : describe(folder, fileTimes);
    return [
      ...original.filter((line) => !copy.includes(line)).map((line) => `${name} lacks ${line}`),
      ...copy.filter((line) => !original.includes(line)).map((line) => `${name} has ${line}`),
    ];
  });
}

/** The tables of the state in which a member and the leader differ. */
export function differingTables({ leader, members }) {
  const databaseOf = ({ stateFolder }) => stateFolder.state.database;
  const rowsOf = (machine, table) => databaseOf(machine).prepareRows(`SELECT * FROM ${table}`).all();
  const tables = databaseOf(leader).prepareColumn(`SELECT name FROM sqlite_schema WHERE type = 'table'`).all();
  return tables
    .filter((table) => !OWN_TABLES.includes(table))
    .flatMap((table) => {
      const original = rowsOf(leader, table);
      const differing = members.filter((machine) => !isDeepStrictEqual(rowsOf(machine, table), original));
      return differing.map(({ name }) => `${table} of ${name}`);
    });
}
