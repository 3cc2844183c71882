import { readFileSync } from 'node:fs';
import { succeed } from '../support/processes.js';

export const MiB = 1 << 20;
export const NPM = `${await succeed('npm', ['root', '-g'])}/npm`;

/** Times a script from inside the shell, so that the shell's start is not counted. */
export async function timed(rig, script, options) {
  const lines = (
    await rig.sh(`began=$EPOCHREALTIME\n${script}\necho "$began $EPOCHREALTIME"`, { timeoutMs: 1_800_000, ...options })
  ).split('\n');
  const [began, ended] = lines.pop().split(' ').map(Number);
  return { seconds: ended - began, output: lines.join('\n') };
}

export const median = (values) => values.toSorted((one, other) => one - other)[values.length >> 1];

/** Interleaves the measures, so that a change in the machine's load affects them alike. */
export async function medians(rounds, ...measures) {
  const samples = measures.map(() => []);
  for (let round = 0; round < rounds; round++)
    for (const [index, measure] of measures.entries()) samples[index].push(await measure());
  return samples.map(median);
}

export function peakMiB(pid) {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]) / 1024;
}

export function expectSame(found, expected, what) {
  if (found !== expected) throw new Error(`${what} gave "${found}", not "${expected}"`);
}

export const figure = (value) =>
  value >= 100 ? value.toFixed(0) : String(Number(value.toPrecision(value >= 1 ? 3 : 2)));

export function table(head, rows) {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** A measure of the script on a mount with a new cache. `before` puts the export back as it was. */
export const fromCold =
  (rig, script, { before = 'true', check = 'true' } = {}) =>
  async () => {
    await rig.first.umount();
    await rig.sh(`rm -r $C; ${before}; sync -f $S`);
    await rig.first.mount();
    const { seconds } = await timed(rig, script);
    await rig.sh(check);
    return seconds;
  };

/** Mounts without the proxy, which would occupy a processor. */
export async function mountDirectly(rig, ...flags) {
  const client = await rig.addClient(flags);
  client.source = `tcp://127.0.0.1:${rig.port}`;
  return client.mount();
}
