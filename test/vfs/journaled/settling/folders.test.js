import * as fs from 'node:fs';
import { acrossGap, removeTree } from './gap.js';

async function remake(cache, folder) {
  await removeTree(cache, folder);
  await cache.mkdir(folder);
  await cache.write(`${folder}/a`, 'new');
}

acrossGap('a folder that we have made again merges, whatever becomes of another one', {
  files: { 'x/a': 'base', 'y/a': 'base' },
  mine: (cache) => remake(cache, 'x').then(() => remake(cache, 'y')),
  theirs: (at) => fs.appendFileSync(at('x/a'), '!') ?? fs.writeFileSync(at('y/other'), 'theirs'),
  result: { 'x/': '', 'x/a': 'base!', 'x/a.MINE': 'new', 'y/': '', 'y/a': 'new', 'y/other': 'theirs' },
  kinds: ['kept', 'kept', 'both'],
});

acrossGap('a folder that we have removed and they have moved keeps all that it holds', {
  files: { 'r/a': 'a', 'r/d/b': 'b', 'r/empty/': '', 'r/out': 'out' },
  before: (at) => fs.symlinkSync('a', at('r/link')),
  mine: (cache) => cache.rename('r/out', 'out').then(() => removeTree(cache, 'r')),
  theirs: (at) => fs.renameSync(at('r'), at('q')),
  result: { 'q/': '', 'q/a': 'a', 'q/d/': '', 'q/d/b': 'b', 'q/empty/': '', 'q/link': '', out: 'out' },
  kinds: ['undone'],
});
