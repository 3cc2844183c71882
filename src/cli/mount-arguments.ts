/** Turns the command lines of mount(8) and sshfs into those of "jcfs mount". */
import { looksLikeAddress } from '../styx/address.js';
import { flagsFor } from './mount-options.js';

/** The short flags of sshfs that take the next argument. */
const WITH_VALUES = ['-o', '-p', '-F'];

export function expandOptions(options: string): string[] {
  return options.split(/(?<!\\),/).flatMap((option) => flagsFor(option.replaceAll('\\,', ',')));
}

/** Replaces each -o among the arguments of "jcfs mount" with the flags that it stands for. */
export function expandMountArguments(args: string[]): string[] {
  const expanded: string[] = [];
  for (const rest = [...args]; rest.length > 0;) {
    const arg = rest.shift() as string;
    if (arg === '--') return [...expanded, arg, ...rest];
    const [, switches, joined = ''] = /^(-[Cdfsv]+)(o.*)$/s.exec(arg) ?? [];
    if (switches) rest.unshift(switches, `-${joined}`);
    else if (/^-o./.test(arg)) expanded.push(...expandOptions(arg.slice(2)));
    else if (arg === '-o' && rest.length > 0) expanded.push(...expandOptions(rest.shift() as string));
    else expanded.push(arg);
  }
  return expanded;
}

/**
 * Turns a mount helper's arguments, SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS] [-t TYPE], into those of jcfs. Returns
 * undefined for -f, which asks for a dry run.
 */
export function fromHelperArguments([source = '', mountpoint = '', ...rest]: string[]): string[] | undefined {
  if (rest.some((arg) => /^-[snv]*f[sfnv]*$/.test(arg))) return undefined;
  const kept = rest.filter((arg, index) => !/^-([snv]+|t)$/.test(arg) && rest[index - 1] !== '-t');
  return ['mount', ...expandMountArguments(kept), '--', source, mountpoint];
}

/**
 * Whether the arguments are SOURCE MOUNTPOINT and options, with no command. sshfs takes those in any order, and for the type
 * fuse.jcfs, mount.fuse runs "jcfs SOURCE MOUNTPOINT -o OPTIONS".
 */
export function isBareMount(args: string[], commands: string[]): boolean {
  const first = args.find((arg, index) => !arg.startsWith('-') && !WITH_VALUES.includes(args[index - 1] ?? ''));
  return first !== undefined && !commands.includes(first) && (looksLikeAddress(first) || args[2] === '-o');
}
