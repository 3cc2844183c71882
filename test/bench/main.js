// Usage: main.js [--short | --chart] [NAME...]. A name is "compare", "lan" or that of a target; with none, all run.
// The chart is drawn if both comparisons have run. With --chart, only they run, and only on the chart's links.
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { ROOT } from '../support/processes.js';
import { Rig } from '../support/rig.js';
import { drawChart } from './chart.js';
import { compare, describe, WORK } from './comparison.js';
import { CONFLICT_TARGETS } from './conflict-targets.js';
import { DELTA_TARGETS } from './delta-targets.js';
import { GROUP_TARGETS } from './group-targets.js';
import { GROWTH_TARGETS } from './growth-targets.js';
import { INSTALL_TARGETS } from './install-targets.js';
import { compareOnLan, describeLan, LAN_WORK } from './lan.js';
import { LATENCY_TARGETS } from './latency-targets.js';
import { figure, table } from './measure.js';
import { SCALE_TARGETS } from './scale-targets.js';
import { STALL_TARGETS } from './stall-targets.js';
import { STRICT_TARGETS } from './strict-targets.js';
import { LAN_SUBJECTS, SUBJECTS } from './subjects.js';

const options = { short: { type: 'boolean' }, chart: { type: 'boolean' } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const targets = {
  ...LATENCY_TARGETS,
  ...(values.short
    ? {}
    : {
        ...STRICT_TARGETS,
        ...SCALE_TARGETS,
        ...GROWTH_TARGETS,
        ...STALL_TARGETS,
        ...DELTA_TARGETS,
        ...CONFLICT_TARGETS,
        ...INSTALL_TARGETS,
        ...GROUP_TARGETS,
      }),
};
const comparisons = values.short ? ['compare'] : ['lan', 'compare'];
const known = values.chart ? comparisons : [...Object.keys(targets), ...comparisons];
const names = positionals.length > 0 ? positionals : known;
const unknown = names.find((name) => !known.includes(name));
if (unknown) throw new Error(`there is no target ${unknown}: choose from ${known.join(', ')}`);

const CHARTED = { name: '90 ms', roundTripMs: 90 };
const LINKS = [
  { name: '0 ms', roundTripMs: 0 },
  { name: '14 ms', roundTripMs: 14 },
  CHARTED,
  { name: '180 ms', roundTripMs: 180 },
  { name: '90 ms at 20 Mbit/s', roundTripMs: 90, bitsPerSecond: 20e6 },
];

function report(what, value, limit, unit) {
  const goal = limit === undefined ? '' : `at most ${limit}${value <= limit ? '' : ', missed'}`;
  console.log(`| ${what} | ${figure(value)} ${unit} | ${goal} |`);
}

console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.version}\n`);
console.log(table(['work', 'measured', 'goal'], []));
for (const name of names.filter((name) => targets[name])) {
  const rig = await Rig.start(undefined, { mounts: 0 });
  await targets[name](rig, report).finally(() => rig.close());
}

const panels = {};
if (names.includes('lan')) {
  const rows = await compareOnLan(LAN_SUBJECTS, LAN_WORK, 3);
  console.log(`\n### Loopback\n\n${describeLan(LAN_SUBJECTS, LAN_WORK, rows)}`);
  panels.lan = { title: 'Seconds on loopback (log scale)', subjects: LAN_SUBJECTS, works: LAN_WORK, rows };
}

if (names.includes('compare')) {
  const links = values.chart ? [CHARTED] : values.short ? LINKS.slice(1, 2) : LINKS;
  const subjects = SUBJECTS.filter(({ isBaseline }) => !isBaseline || links === LINKS);
  for (const [index, results] of (await compare(subjects, links)).entries()) {
    const link = links[index];
    console.log(`\n### ${link.name}\n\n${describe(subjects, results, link === CHARTED || values.short)}`);
    if (link !== CHARTED) continue;
    const rows = WORK.map((_, row) => results.map((result) => result.rows[row]?.seconds));
    panels.slow = { title: 'Seconds at a 90 ms round trip (log scale)', subjects, works: WORK, rows };
  }
}

if (panels.slow && panels.lan) writeFileSync(`${ROOT}docs/chart.svg`, drawChart([panels.slow, panels.lan]));
