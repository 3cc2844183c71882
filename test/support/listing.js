import { succeed } from './processes.js';

const LIST = `cd "$1"
find . -mindepth 1 -type d -printf '%P/ mode %m\\n' -o -printf '%P type %y mode %m links %n size %s %l\\n'
find . -type f -printf '%P\\0' | xargs -0r md5sum | sed -E 's/^(\\w+)  (.*)/\\2 md5 \\1/'`;

/** Sorted lines that describe everything below a folder. A child process reads the folder, so it may be a mount. */
export async function listing(folder) {
  const text = await succeed('bash', ['--norc', '-euo', 'pipefail', '-c', LIST, 'listing', folder]);
  return text.split('\n').filter(Boolean).sort();
}

/** The lines that only `expected` has, each after a minus, and the lines that only `found` has, after a plus. */
export function differences(expected, found) {
  const onlyIn = (lines, others, sign) => {
    const known = new Set(others);
    return lines.filter((line) => !known.has(line)).map((line) => `${sign} ${line}`);
  };
  return [...onlyIn(expected, found, '-'), ...onlyIn(found, expected, '+')];
}

/** How the given mounts differ from the export. */
export async function disagreements(rig, clients = rig.clients) {
  const exported = await listing(rig.export);
  const found = [];
  for (const client of clients) {
    const name = `mount ${rig.clients.indexOf(client) + 1}`;
    found.push(...differences(exported, await listing(client.path)).map((line) => `${name}: ${line}`));
  }
  return found;
}
