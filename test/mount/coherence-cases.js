/** Makes two cases of one. $O, the other side, is the second mount in the first and the export in the second. */
const fromBothSides = ({ name, script, ...rest }) => [
  {
    name: `${name}, by another mount`,
    script: `settle; O=$M2; back() { jcfs sync $ROOT2; jcfs sync $ROOT; }\n${script}`,
    ...rest,
  },
  { name: `${name}, in the export`, script: `settle; O=$S; back() { jcfs sync $ROOT; }\n${script}`, ...rest },
];

const WAIT = 'until_it() { timeout 30 bash -c "until $1; do sleep 0.01; done"; }';

export const COHERENCE_CASES = [
  {
    name: 'appends from both sides in turn',
    script: `echo a >f; echo b >>f; settle; echo c >>$O/f; back; echo d >>f; cat f`,
    prints: ['a', 'b', 'c', 'd'],
  },
  {
    name: 'a name that was missing appears',
    script: `test ! -e n; test ! -e d/n; echo 1 >$O/n; mkdir $O/d; echo 2 >$O/d/n; back; cat n d/n; rm $O/n; back; test ! -e n; ls`,
    prints: ['1', '2', 'd'],
  },
  {
    name: 'a rewrite with the same size and time shows, with no sync',
    script: `${WAIT}; for i in $(seq -w 20); do echo v$i >$O/f; touch -d @1000000000 $O/f; until_it "grep -qs v$i f"; done; cat f`,
    prints: ['v20'],
  },
  {
    name: 'changes of mode, target and type show',
    script: `echo x >f; ln -s one l; echo y >t; settle; cat f t >/dev/null; readlink l >/dev/null
      chmod 600 $O/f; ln -sfn two $O/l; rm $O/t; mkdir $O/t; back; stat -c %a f; readlink l; stat -c %F t`,
    prints: ['600', 'two', 'directory'],
  },
  {
    name: 'a moved folder keeps its inode and its contents',
    script: `mkdir d; echo x >d/f; settle; i=$(stat -c %i d/f); mv $O/d $O/e; back; ls; cat e/f; [ $i = $(stat -c %i e/f) ] && echo same`,
    prints: ['e', 'x', 'same'],
  },
  {
    name: 'a file that is held open shows new bytes',
    needs: 'openFiles',
    script: `echo old >f; settle; exec 3<f; py 'print(os.pread(3,3,0))'; echo new | dd of=$O/f conv=notrunc status=none; back; py 'print(os.pread(3,3,0))'`,
    prints: ["b'old'", "b'new'"],
  },
  {
    name: 'inotify reports changes made through this mount, and no others',
    script: `inotifywait -e create --format %f . 2>$T/ready & p=$!
      until grep -qs established $T/ready; do sleep 0.01; done; echo x >$O/theirs; back; cat theirs; echo x >mine; wait $p`,
    prints: ['x', 'mine'],
  },
].flatMap(fromBothSides);
