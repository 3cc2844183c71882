/** Boots Debian's kernel in QEMU, under emulation, with checks.sh as its first process. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { ROOT, succeed } from '../support/processes.js';

const MODULES = ['drivers/virtio/*', 'drivers/net/virtio_net.*', '*failover.*', 'net/9p/*', 'fs/9p/*', 'fs/netfs/*'];

const sh = (script, cwd) => succeed('bash', ['-euo', 'pipefail', '-c', script], { cwd, env: process.env });

/** The package is only unpacked. To install it would change how this machine boots. */
async function unpackKernel() {
  const name = /Depends: (linux-image-\S+)/.exec(await sh('LC_ALL=C apt-cache depends linux-image-amd64'))?.[1];
  if (!name) throw new Error('apt does not know linux-image-amd64: this needs Debian on x86-64, and "apt-get update"');
  const folder = `${ROOT}node_modules/.cache/${name}`;
  if (existsSync(folder)) return folder;
  const draft = `${folder}.draft`;
  rmSync(draft, { recursive: true, force: true });
  mkdirSync(`${draft}/modules`, { recursive: true });
  const wanted = [...MODULES, 'fs/fscache/*'].map((pattern) => `-path '*/kernel/${pattern}'`).join(' -o ');
  await sh(
    `apt-get download -qq ${name}; dpkg-deb -x *.deb all; mv all/boot/vmlinuz-* vmlinuz
    find all -type f \\( ${wanted} \\) -exec mv -t modules {} +; rm -r all *.deb`,
    draft,
  );
  renameSync(draft, folder);
  return folder;
}

async function buildInitramfs(scratch, kernel, plan) {
  const release = kernel.split('linux-image-').at(-1);
  mkdirSync(`${scratch}/root`);
  writeFileSync(`${scratch}/root/plan`, plan);
  await sh(
    `mkdir -p bin dev proc lib/modules; cp -r '${kernel}/modules' lib/modules/${release}; cp /bin/busybox bin
    install '${ROOT}test/v9fs/checks.sh' init; gcc -static -O1 -o bin/probe '${ROOT}test/v9fs/probe.c'
    find . | cpio --quiet -o -H newc >../initramfs`,
    `${scratch}/root`,
  );
  return `${scratch}/initramfs`;
}

/**
 * Yields the lines of the guest's console, and ends the guest when the caller stops reading or it has been silent for too
 * long. The guest can reach nothing but the `ports` of this machine's loopback.
 */
export async function* runGuest({ scratch, plan, ports, memoryMiB, silenceMs }) {
  const kernel = await unpackKernel();
  // Without nodelay, each request of more than one packet would wait for a delayed ACK. QEMU reads ",," as a comma.
  const forwards = ports.map(
    (port) => `guestfwd=tcp:10.0.2.100:${port}-cmd:socat FD:0,,nodelay TCP:127.0.0.1:${port},,nodelay`,
  );
  const options = {
    accel: 'tcg',
    m: String(memoryMiB),
    display: 'none',
    serial: 'stdio',
    kernel: `${kernel}/vmlinuz`,
    initrd: await buildInitramfs(scratch, kernel, plan),
    append: 'console=ttyS0 quiet no_timer_check mitigations=off panic=-1',
    netdev: ['user,id=net,restrict=on,ipv6=off', ...forwards].join(),
    device: 'virtio-net-pci,netdev=net,romfile=',
  };
  const args = Object.entries(options).flatMap(([name, value]) => [`-${name}`, value]);
  const qemu = spawn('qemu-system-x86_64', ['-nodefaults', '-no-reboot', ...args], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(qemu, 'exit');
  const watchdog = setTimeout(() => qemu.kill('SIGKILL'), silenceMs);
  try {
    for await (const line of createInterface(qemu.stdout)) {
      watchdog.refresh();
      yield line;
    }
  } finally {
    clearTimeout(watchdog);
    qemu.kill('SIGKILL');
    await exited;
  }
}
