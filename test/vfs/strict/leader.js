import { Signal } from '../../../dist/base/waiting.js';

const description = { name: 'g', epoch: 1, member: 'a', leader: 'a', members: [] };

/** Options that make a controller a group's leader. To caches, its restart is then a change of leader. */
export const LEADER = { group: { changed: new Signal(), describe: () => description } };

export function lockOf(type, more) {
  return { type, start: 0, end: Number.MAX_SAFE_INTEGER, owner: 1n, isFlock: false, pid: 1, ...more };
}
