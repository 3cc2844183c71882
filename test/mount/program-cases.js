import { ROOT } from '../support/processes.js';

const TREE = `${ROOT}node_modules/commander`;

export const PROGRAM_CASES = [
  {
    name: 'git clones, commits, collects and checks',
    script: `git() { command git -c user.name=test -c user.email=test@example.org -c init.defaultBranch=main "$@"; }
      cp -r ${TREE} $T/repo; git -C $T/repo init -q; git -C $T/repo add -A; git -C $T/repo commit -qm first
      git clone -q --no-local $T/repo r; echo more >>r/index.js; git -C r commit -qam second; git -C r gc -q; git -C r fsck --full
      git -C r status --porcelain; settle; git -C $M2/r fsck --full; git -C $S/r log --format=%s`,
    prints: ['second', 'first'],
  },
  {
    name: 'make builds, and then has nothing to do',
    script: `echo 'int main(){return 7;}' >m.c; printf 'm: m.o\\n\\t@cc -o m m.o\\nm.o: m.c\\n\\t@cc -c m.c\\n' >Makefile
      make -s; ./m || echo $?; settle; make -q && echo fresh; make -s -q -C $M2 && echo fresh; touch m.c; make -q || echo stale`,
    prints: ['7', 'fresh', 'fresh', 'stale'],
  },
  {
    name: 'tar unpacks and packs',
    script: `tar -C ${TREE} -cf $T/a.tar .; tar --no-same-owner -xf $T/a.tar; settle; diff -r ${TREE} $S
      tar -C $M2 --sparse -cf - . | tar -C $T -xf -; rm $T/a.tar; diff -r ${TREE} $T; echo same`,
    prints: ['same'],
  },
  {
    name: 'rsync copies, and finds nothing to do the second time',
    script: `rsync -rlpt ${TREE}/ copy; settle; rsync -rlpti ${TREE}/ copy; rsync -rlptic ${TREE}/ $M2/copy; echo done`,
    prints: ['done'],
  },
  {
    name: 'sqlite3 in WAL mode, from two processes',
    script: `sqlite3 db 'pragma journal_mode=wal; create table t(x)'
      w() { for i in $(seq 25); do sqlite3 -cmd '.timeout 20000' db "insert into t values($i)"; done; }
      w & p=$!; w; wait $p; settle; sqlite3 $M2/db 'pragma integrity_check; select count(*) from t'`,
    prints: ['wal', 'ok', '50'],
  },
];
