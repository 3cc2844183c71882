import { randomBytes } from 'node:crypto';
import { plant } from '../support/scratch.js';
import { MiB, NPM } from './measure.js';

const PROGRAMS = [...'abcdefg'];
const LARGE = randomBytes(32 * MiB);

const source = (name) => `#include <stdio.h>
#include <stdlib.h>
#include "common.h"
${Array.from({ length: 20 }, (_, n) => `int step${n}(int x) { return x % ${n + 2} ? x * SCALE + ${n} : printf("${name}%d", x); }`).join('\n')}
int main(int count, char **words) { return step0(count) + atoi(words[0]); }
`;

/** Seven C files that make fourteen outputs, as in the Journal Callbacks paper. */
const PROJECT = {
  ...Object.fromEntries(PROGRAMS.map((name) => [`build/${name}.c`, source(name)])),
  'build/common.h': '#define SCALE 3\n',
  'build/Makefile': `PROGRAMS = ${PROGRAMS.join(' ')}
all: $(PROGRAMS)
$(PROGRAMS): %: %.o\n\tcc -o $@ $<
%.o: %.c common.h\n\tcc -O1 -c $<
clean:\n\trm -f $(PROGRAMS) $(PROGRAMS:=.o)
`,
};

/** Fills the export, and leaves an archive of the tree in $T. Each workload has its own folder, to start cold. */
export async function fill(rig) {
  plant(rig.export, { ...PROJECT, 'large/file': LARGE });
  await rig.sh(`cd $S; cp -r ${NPM}/lib tree; cp -r tree repo; mkdir unpacked; tar -C tree -cf $T/tree.tar .
    touch -d '1 hour ago' build/*; find repo -exec touch -d @1700000000 {} +
    cd repo; git init -q --template=; git config core.checkStat minimal; git config core.fileMode false; git add -A
    git -c user.name=bench -c user.email=bench@example.org commit -qm tree; git gc -q`);
}
