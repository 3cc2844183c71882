// Usage: writer.js FOLDER MODEL SEED STOP_FILE RUNS_PROGRAMS. Makes each change in FOLDER and, once that is
// acknowledged, in MODEL. It prints each step, and ends when STOP_FILE exists.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../simulation/random.js';

const MAX_FILES = 40;
const MAX_FOLDERS = 8;
const MAX_FILE_BYTES = 1 << 20;

const [folder, model, seed, stopFile, runsPrograms] = process.argv.slice(2);
const random = new Random(Number(seed));
// An fsync puts all earlier work on the disk, so most runs have few or none.
const fsyncChance = random.pick([0, 0, 0.01, 0.1]);
const programWeight = runsPrograms === 'true' ? random.pick([0, 0.5, 2]) : 0;
let step = 0;

const newName = () => `${seed}-${step}`;
const someLength = () => 1 + random.below(random.pick([50, 50, 5000, 5000, 300_000]));
const someBytes = () => Buffer.alloc(someLength(), `${newName()} `);

function survey() {
  const paths = fs.readdirSync(join(model, 'files'), { recursive: true }).sort();
  const all = paths.map((path) => [`files/${path}`, fs.lstatSync(join(model, 'files', path))]);
  const where = (test) => all.filter(([, stat]) => test(stat)).map(([path]) => path);
  return {
    files: where((stat) => stat.isFile()),
    leaves: where((stat) => !stat.isDirectory()),
    folders: where((stat) => stat.isDirectory()),
  };
}

function onBoth(description, change) {
  console.log(description.join(' '));
  for (const root of [folder, model]) change((path) => join(root, path));
}

function write(path, flags, position = null) {
  const [bytes, syncs] = [someBytes(), random.chance(fsyncChance)];
  onBoth(['write', path, flags, position, bytes.length, syncs ? 'fsync' : ''], (at) => {
    const fd = fs.openSync(at(path), flags);
    for (let done = 0; done < bytes.length;)
      done += fs.writeSync(fd, bytes, done, bytes.length - done, position === null ? null : position + done);
    if (syncs) fs.fsyncSync(fd);
    fs.closeSync(fd);
  });
}

const rename = (from, to) => onBoth(['rename', from, to], (at) => fs.renameSync(at(from), at(to)));

/** The model of a program is a line for each of its commits. */
function commit(program, script) {
  console.log(program, newName());
  execFileSync('sh', ['-ec', script], { cwd: join(folder, 'programs'), stdio: ['ignore', 'ignore', 'inherit'] });
  fs.appendFileSync(join(dirname(model), `${program}-commits`), `${newName()}\n`);
}

function takeStep() {
  const { files, leaves, folders } = survey();
  const [file, leaf, subfolder] = [random.pick(files), random.pick(leaves), random.pick(folders)];
  const size = file && fs.statSync(join(model, file)).size;
  const freshPath = (parents = folders) => `${random.pick(['files', ...parents])}/${newName()}`;
  const fresh = freshPath();
  const hasRoom = leaves.length < MAX_FILES;
  const actions = {
    create: [hasRoom && 10, () => write(fresh, 'wx')],
    rewrite: [file && 4, () => write(file, 'w')],
    append: [file && size < MAX_FILE_BYTES && 10, () => write(file, 'a')],
    patch: [file && size < MAX_FILE_BYTES && 10, () => write(file, 'r+', random.below(size))],
    save: [file && 6, () => (write(fresh, 'wx'), rename(fresh, file))],
    rotate: [file && hasRoom && 2, () => (rename(file, fresh), write(file, 'wx'))],
    move: [leaf && 3, () => rename(leaf, fresh)],
    replace: [file && 2, () => rename(leaf, file)],
    remove: [leaf && 4, () => onBoth(['remove', leaf], (at) => fs.unlinkSync(at(leaf)))],
    link: [file && hasRoom && 3, () => onBoth(['link', file, fresh], (at) => fs.linkSync(at(file), at(fresh)))],
    symlink: [hasRoom && 1, () => onBoth(['symlink', fresh], (at) => fs.symlinkSync(`to-${step}`, at(fresh)))],
    mkdir: [folders.length < MAX_FOLDERS && 3, () => onBoth(['mkdir', fresh], (at) => fs.mkdirSync(at(fresh)))],
    truncate: [
      file && 4,
      () => {
        const length = random.below(size + 5000);
        onBoth(['truncate', file, length], (at) => fs.truncateSync(at(file), length));
      },
    ],
    chmod: [
      file && 2,
      () => {
        const mode = random.pick([0o600, 0o644, 0o755]);
        onBoth(['chmod', file, mode.toString(8)], (at) => fs.chmodSync(at(file), mode));
      },
    ],
    moveFolder: [
      subfolder && 2,
      () => rename(subfolder, freshPath(folders.filter((path) => !`${path}/`.startsWith(`${subfolder}/`)))),
    ],
    removeFolder: [
      subfolder && 0.5,
      () => onBoth(['remove all of', subfolder], (at) => fs.rmSync(at(subfolder), { recursive: true })),
    ],
    sqlite: [
      programWeight,
      () => commit('sqlite', `sqlite3 db "insert into t values('${newName()}', randomblob(3000))"`),
    ],
    git: [programWeight, () => commit('git', `echo ${newName()} >>f; git add f; git commit -qm ${newName()}`)],
  };
  const weights = Object.entries(actions).map(([name, [weight]]) => [name, weight || 0]);
  actions[random.weighted(Object.fromEntries(weights))][1]();
}

for (; !fs.existsSync(stopFile); step++) {
  takeStep();
  // Without pauses, most changes would merge in the cache's log before they are sent.
  await sleep(random.below(8));
}
