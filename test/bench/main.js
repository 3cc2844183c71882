// Usage: main.js [--short | --chart] [NAME...]. A name is "compare" or that of a target; with none, all run.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { drawChart } from './chart.js';
import { compare, describe } from './comparison.js';
import { CONFLICT_TARGETS } from './conflict-targets.js';
import { DELTA_TARGETS } from './delta-targets.js';
import { LATENCY_TARGETS } from './latency-targets.js';
import { figure, table } from './measure.js';
import { SCALE_TARGETS } from './scale-targets.js';
import { SUBJECTS } from './subjects.js';

const options = { short: { type: 'boolean' }, chart: { type: 'boolean' } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const targets = {
  ...LATENCY_TARGETS,
  ...(values.short ? {} : { ...SCALE_TARGETS, ...DELTA_TARGETS, ...CONFLICT_TARGETS }),
};
const names = positionals.length > 0 ? positionals : [...Object.keys(targets), 'compare'];
const unknown = names.find((name) => name !== 'compare' && !targets[name]);
if (unknown) throw new Error(`there is no target ${unknown}: choose from compare, ${Object.keys(targets).join(', ')}`);

const CHARTED = { name: '90 ms', roundTripMs: 90 };
const LINKS = [
  { name: '0 ms', roundTripMs: 0 },
  { name: '14 ms', roundTripMs: 14 },
  CHARTED,
  { name: '180 ms', roundTripMs: 180 },
  { name: '90 ms at 20 Mbit/s', roundTripMs: 90, bitsPerSecond: 20e6 },
];

/** Prints one row of results. A negative limit -N means at least N. */
function report(what, value, limit, unit) {
  const goal =
    limit === undefined
      ? ['', '']
      : limit < 0
        ? [`at least ${-limit}`, value >= -limit]
        : [`at most ${limit}`, value <= limit];
  console.log(`| ${what} | ${figure(value)} ${unit} | ${goal[0]}${goal[1] === false ? ', missed' : ''} |`);
}

console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}\n`);
console.log(table(['work', 'measured', 'goal'], []));
for (const name of names.filter((name) => name !== 'compare')) {
  const rig = await Rig.start(undefined, { mounts: 0 });
  await targets[name](rig, report).finally(() => rig.close());
}

if (names.includes('compare')) {
  const links = values.chart ? [CHARTED] : values.short ? LINKS.slice(1, 2) : LINKS;
  const subjects = SUBJECTS.filter(({ isBaseline }) => !isBaseline || links === LINKS);
  for (const [index, results] of (await compare(subjects, links)).entries()) {
    const link = links[index];
    console.log(`\n### ${link.name}\n\n${describe(subjects, results, link === CHARTED || values.short)}`);
    if (link === CHARTED)
      writeFileSync(`${ROOT}docs/chart.svg`, drawChart('Seconds at a 90 ms round trip (log scale)', subjects, results));
  }
}
