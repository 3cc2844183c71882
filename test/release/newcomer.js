/** A machine on which two users who are not root have an ssh login, and neither Node nor a compiler. */
import { readFileSync, writeFileSync } from 'node:fs';
import { ROOT } from '../support/processes.js';
import { SERVER_TOOLS } from '../support/ssh.js';
import { freePort } from '../support/styx.js';

const { version } = JSON.parse(readFileSync(`${ROOT}package.json`, 'utf8'));

export const archiveFor = (arch) => `${ROOT}release/jcfs-${version}-linux-${arch}.tar.gz`;
export const debFor = (arch) => `${ROOT}release/jcfs_${version}_${arch === 'x64' ? 'amd64' : arch}.deb`;
export const NPM_TARBALL = `${ROOT}release/jcfs-${version}.tgz`;

/** Runs as root, in namespaces that end with the script, and take all its processes along. */
const PREPARE = `mkdir $T/{near,far,dev,far-bin}; cp $FILE $T/near/
  cp /etc/passwd $T/passwd; printf '%s\\n' near:x:4001:4001::$T/near:/bin/bash far:x:4002:4002::$T/far:/bin/sh >>$T/passwd
  mount --bind $T/passwd /etc/passwd
  mount -t tmpfs none $T/dev; mknod -m 666 $T/dev/fuse c 10 229; mount --bind $T/dev/fuse /dev/fuse
  ln -s $(type -P ${SERVER_TOOLS}) $T/far-bin
  eval "$AS_ROOT"
  for program in $(type -aP $HIDDEN); do mount --bind /dev/null $(realpath $program); done
  mount -t tmpfs none ${ROOT}
  mkdir $T/near/.ssh $T/far/projects; echo served >$T/far/projects/f
  for key in near/.ssh/id_ed25519 far/host; do ssh-keygen -q -t ed25519 -N '' -f $T/$key; done
  cp $T/near/.ssh/id_ed25519.pub $T/far/allowed
  printf '%s\\n' 'HostName 127.0.0.1' "Port $PORT" 'StrictHostKeyChecking no' 'LogLevel error' >$T/near/.ssh/config
  chown -R 4001:4001 $T/near; chown -R 4002:4002 $T/far
  as() { setpriv --reuid $1 --regid $1 --clear-groups "\${@:2}"; }
  as 4002 /usr/sbin/sshd -f /dev/null -h $T/far/host -o ListenAddress=127.0.0.1:$PORT -o PidFile=none -o StrictModes=no \\
    -o AuthorizedKeysFile=$T/far/allowed -o SetEnv=PATH=$T/far-bin
  cd $T/near; HOME=$T/near PATH=$(dirname $NODE):/usr/bin:/bin as 4001 bash --norc -euo pipefail -c "$SCRIPT"`;

const TIMED = 'timed() { local began=$EPOCHREALTIME; "${@:2}"; echo "seconds $1 $began $EPOCHREALTIME"; }';

/**
 * Runs `script` as the user "near", who has `file` in the home folder, and can log in as far@host. `asRoot` runs first. In
 * both, `timed NAME COMMAND...` measures a command. Resolves to the output, and to the seconds for each name.
 */
export async function asNewcomer(rig, { file, script, asRoot = '', hasNode = false, rounds = 1 }) {
  writeFileSync(`${rig.env.T}/prepare`, `${TIMED}\n${PREPARE}`);
  const env = {
    FILE: file,
    ROUNDS: rounds,
    PORT: await freePort(),
    NODE: process.execPath,
    HIDDEN: `cc gcc g++ make python3 ${hasNode ? '' : 'node'}`,
    AS_ROOT: asRoot,
    SCRIPT: `${TIMED}\n${script}`,
  };
  const isolated = 'unshare --mount --propagation private --pid --kill-child --mount-proc';
  const lines = (await rig.sh(`${isolated} bash --norc -euo pipefail $T/prepare`, { env, timeoutMs: 900_000 })).split(
    '\n',
  );
  const seconds = {};
  for (const [word, name, began, ended] of lines.map((line) => line.split(' ')))
    if (word === 'seconds') (seconds[name] ??= []).push(ended - began);
  return { output: lines.filter((line) => !line.startsWith('seconds ')).join('\n'), seconds };
}

const mountsWith = (jcfs) => `mkdir mnt
  timed first ${jcfs} far@host:projects mnt; cat mnt/f; echo mine >mnt/g; ${jcfs} umount mnt
  for round in $(seq $ROUNDS); do timed later ${jcfs} far@host:projects mnt; ${jcfs} umount mnt; done
  for round in $(seq $ROUNDS); do
    ssh far@host .local/share/jcfs-controllers/current/jcfs servers stop projects >/dev/null
    timed restart ${jcfs} far@host:projects mnt; ${jcfs} umount mnt
  done
  ssh far@host head projects/g`;

/** What each way of installing prints. */
export const MOUNTED = 'served\nmine';

/** Each installs a release file, and mounts with it: first with an upload, then without, then with a controller to start. */
export const INSTALLS = {
  archive: {
    file: archiveFor(process.arch),
    script: `timed install tar xf jcfs-*.tar.gz; PATH=$(echo $PWD/jcfs-*/):$PATH; ${mountsWith('jcfs')}`,
  },
  '.deb': {
    file: debFor(process.arch),
    // Overlays keep the package off this machine.
    asRoot: `for folder in /usr /var/lib/dpkg /var/log /var/cache $(test -L /sbin || echo /sbin); do
        mkdir -p $T/upper$folder $T/work$folder
        mount -t overlay -o lowerdir=$folder,upperdir=$T/upper$folder,workdir=$T/work$folder none $folder
      done
      install() { dpkg --no-triggers --install $FILE >/dev/null; }; timed install install
      mkdir $T/local; mount -t fuse.jcfs $T/far-bin $T/local -o cache_dir=$T/root-cache; test -L $T/local/sh; umount $T/local`,
    script: mountsWith('jcfs'),
  },
  'npm tarball': {
    file: NPM_TARBALL,
    hasNode: true,
    script: `timed install npm install --global --silent --offline --prefix npm ./jcfs-*.tgz; ${mountsWith('npm/bin/jcfs')}`,
  },
};
