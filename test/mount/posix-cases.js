export const POSIX_CASES = [
  {
    name: 'create, append, overwrite and truncate',
    script: `echo one >f; echo two >>f; printf O | dd of=f conv=notrunc status=none; cat f
      truncate -s 2 f; truncate -s 4 f; od -An -c f; settle; cmp f $S/f; cmp f $M2/f`,
    prints: ['One', 'two', '   O   n  \\0  \\0'],
  },
  {
    name: 'a sparse file past 4 GiB',
    script: `printf far | dd of=f bs=1 seek=5000000000 status=none; settle
      stat -c %s f $S/f; tail -c 5 $M2/f | od -An -c; [ $(stat -c %b $S/f) -lt 1000 ] && echo sparse`,
    prints: ['5000000003', '5000000003', '  \\0  \\0   f   a   r', 'sparse'],
  },
  {
    name: 'a large file arrives whole, and reads back at odd offsets',
    script: `head -c 9999999 /dev/urandom >$T/f; dd if=$T/f of=f bs=77777 status=none; settle
      cmp $T/f $S/f; cmp -i 1234567 $T/f $M2/f; cmp $T/f $M2/f; echo same`,
    prints: ['same'],
  },
  {
    name: 'open, then unlinked',
    script: `exec 3<>t; echo hello >&3; rm t; echo new >t
      py 'os.ftruncate(3,2); s=os.fstat(3); print(s.st_size, s.st_nlink, os.pread(3,9,0))'
      exec 3>&-; cat t; ls -A`,
    prints: ["2 0 b'he'", 'new', 't'],
  },
  {
    name: 'a file that was never cached stays readable after it is unlinked or replaced',
    relies: 'watching',
    script: `settle; head -c 3000000 /dev/urandom >$T/f; cp $T/f $S/gone; cp $T/f $S/replaced; settle
      exec 3<gone 4<replaced; rm gone; echo new >n; mv n replaced; settle; ls -A $S
      cmp - $T/f <&3; cmp - $T/f <&4; cat replaced`,
    prints: ['replaced', 'new'],
  },
  {
    name: 'renamed while open, across folders',
    script: `mkdir d o; exec 3<>d/a; mv d/a o/b; mv o e; echo x >&3; stat -L -c %s /dev/fd/3; exec 3>&-; settle; cat e/b $S/e/b`,
    prints: ['2', 'x', 'x'],
  },
  {
    name: 'the errors that programs rely on',
    script: `mkdir d full; touch f full/x
      py 'print(error(os.mkdir,"d"), error(os.rmdir,"full"), error(os.rmdir,"f"), error(os.unlink,"d"), error(os.stat,"no"))
print(error(os.rename,"d","full"), error(os.rename,"d","f"), error(os.rename,"f","d"), error(os.rename,"d","d/e"))
print(error(os.open,"f",os.O_CREAT|os.O_EXCL), error(os.mkdir,"n"*256), error(os.mkdir,"n"*255), error(os.link,"d","l"))'`,
    prints: [
      'EEXIST ENOTEMPTY ENOTDIR EISDIR ENOENT',
      'ENOTEMPTY ENOTDIR EISDIR EINVAL',
      'EEXIST ENAMETOOLONG None EPERM',
    ],
  },
  {
    name: 'a folder that was never listed is not taken for empty',
    relies: 'watching',
    script: `settle; mkdir $S/full $S/empty; touch $S/full/x; settle; py 'print(error(os.rmdir,"full"), error(os.rmdir,"empty"))'`,
    prints: ['ENOTEMPTY None'],
  },
  {
    name: 'symlinks, hard links and running a program',
    script: `printf '#!/bin/sh\\necho ran\\n' >p; chmod +x p; mkdir .bin; ln -s ../p .bin/p; .bin/p; readlink .bin/p
      echo 1 >a; ln a b; cat b >/dev/null; echo 2 >a; cat b; stat -c '%i %h' a b | uniq | cut -d' ' -f2
      cp /bin/echo e; ./e binary; settle; stat -c '%i %h' $M2/a $M2/b | uniq | cut -d' ' -f2; rm a; stat -c %h b`,
    prints: ['ran', '../p', '2', '2', 'binary', '2', '1'],
  },
  {
    name: 'fifos and sockets',
    script: `mkfifo p; echo through >p & cat p; py 'import socket; socket.socket(socket.AF_UNIX).bind("s")'; settle; stat -c %F $S/p $M2/s`,
    prints: ['through', 'fifo', 'socket'],
  },
  {
    name: 'modes, and a umask that the server does not add to',
    script: `umask 0; touch f; mkdir d; mkdir -m 1700 t; touch g; chmod 400 g; settle; stat -c %a f d t g | xargs; cd $S; stat -c %a f d t g | xargs`,
    prints: ['666 777 1700 400', '666 777 1700 400'],
  },
  {
    name: 'without --trust-ids: no other owner, setuid bit or device',
    relies: 'controller',
    script: `touch f; py 'print(error(os.chown,"f",4321,-1), error(os.chmod,"f",0o4755), error(os.mknod,"n",0o20600,259))'`,
    prints: ['EPERM EPERM EPERM'],
  },
  {
    name: 'both times are stored as given',
    script: `touch f; py 'os.utime("f", ns=(1000000001_000000000, 1500000000_123000000))'; settle; stat -c '%.3X %.3Y' f $S/f $M2/f | uniq`,
    prints: ['1000000001.000 1500000000.123'],
  },
  {
    name: 'nanosecond times, also before 1970',
    needs: 'preciseTimes',
    script: `touch -d @1500000000.123456789 f; touch -d @-86400.5 old; settle; stat -c %.9Y f $S/f $M2/f | uniq; stat -c %.1Y $M2/old`,
    prints: ['1500000000.123456789', '-86400.5'],
  },
  {
    name: 'one time can be set alone',
    needs: 'singleTime',
    script: `touch -d @1000 f; touch -m -d @2000 f; settle; stat -c '%X %Y' f $S/f | uniq`,
    prints: ['1000 2000'],
  },
  {
    name: 'a time set after writing is the one that stays',
    script: `echo x >f; touch -d @1000 f; mkdir d; touch d/x; touch -d @2000 d; settle; stat -c %Y f $S/f d $S/d | xargs; echo y >>f; find f -newer d`,
    prints: ['1000 1000 2000 2000', 'f'],
  },
  {
    name: 'user xattrs',
    script: `touch f; setfattr -n user.a -v 0x00ff f; setfattr -n user.b -v two f; setfattr -x user.b f; settle
      py 'print(os.listxattr("f"), os.getxattr(sys.argv[1],"user.a"), os.getxattr(sys.argv[2],"user.a"))
print(error(os.getxattr,"f","user.b"), error(os.setxattr,"f","user.a",b"",os.XATTR_CREATE), error(os.setxattr,"f","user.c",b"",os.XATTR_REPLACE))' $S/f $M2/f`,
    prints: ["['user.a'] b'\\x00\\xff' b'\\x00\\xff'", 'ENODATA EEXIST ENODATA'],
  },
  {
    name: "statfs describes the export's disk",
    script: `settle; stat -f -c '%b %S %l' . $S | uniq | wc -l`,
    prints: ['1'],
  },
  {
    name: 'a shared mapping reaches the server with jcfs sync, while it is still mapped',
    relies: 'sharedMaps',
    script: `head -c 8192 /dev/zero >f
      py 'm=mmap.mmap(os.open("f",os.O_RDWR),0); m[5000:5002]=b"hi"; assert os.system("jcfs sync .") == 0; print(open(sys.argv[1],"rb").read()[5000:5002])' $S/f`,
    prints: ["b'hi'"],
  },
  {
    name: 'fsync returns with the bytes on the server',
    script: `echo data | dd of=f conv=fsync status=none; cat $S/f`,
    prints: ['data'],
  },
  {
    name: 'names and link targets that are not UTF-8',
    script: `for n in $'x\\xb9' $'x\\xfb' $'\\xc3\\xa9' $'e\\xcc\\x81' $'new\\nline'; do printf %s "$n" >"$n"; done; ln -s $'x\\xb9' l
      settle; ls -b $M2 | xargs -d '\\n'; diff -r $M2 $S; readlink $M2/l | od -An -tx1`,
    prints: ['e\\314\\201 l new\\nline x\\271 x\\373 \\303\\251', ' 78 b9 0a'],
  },
  {
    name: 'a very large folder, listed and then emptied while it is read',
    relies: 'caching',
    script: `settle; mkdir $S/big; (cd $S/big; seq 6000 | xargs touch); settle; stat -c %s big/5999; ls -f big | sort -u | wc -l
      py 'print(sum(os.unlink(e.path) is None for e in os.scandir("big")))'; rmdir big; settle; ls $S | wc -l`,
    prints: ['0', '6002', '6000', '0'],
  },
  {
    name: 'renameat2 without replacing, and fallocate',
    needs: 'renameFlags',
    script: `touch a b; py 'import ctypes; c=ctypes.CDLL(None,use_errno=True); print(c.renameat2(-100,b"a",-100,b"b",1), errno.errorcode[ctypes.get_errno()], c.renameat2(-100,b"a",-100,b"c",1))'
      fallocate -l 10000 b; stat -c %s b`,
    prints: ['-1 EEXIST 0', '10000'],
  },
  {
    name: 'locks hold on this machine, and only here',
    relies: 'localLocks',
    script: `: >l; settle; exec 3<l; flock 3; flock -n l true || echo held; flock -n $M2/l echo free; exec 3<&-; flock -n l echo free`,
    prints: ['held', 'free', 'free'],
  },
];
