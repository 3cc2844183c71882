/** The flags that say how to reach etcd. They parse into the fields of `EtcdOptions`. */
import { type Command, Option } from 'commander';

const FLAGS = [
  ['ca-file <file>', "the authority that signed etcd's certificates (default: the public ones)"],
  ['cert-file <file>', 'a client certificate for etcd'],
  ['key-file <file>', 'the key of that certificate'],
  ['user <name>', 'the user to log in to etcd as'],
  ['password-file <file>', "a file with that user's password"],
] as const;

/** Repeated flags add up. The environment is read only if there is none. */
const urls = (text: string, earlier: string[] = []): string[] => [...earlier, ...text.split(/[\s,]+/).filter(Boolean)];

export function withEtcd(command: Command): Command {
  command.addOption(new Option('--etcd <url,...>', "the client URLs of etcd's nodes").env('JCFS_ETCD').argParser(urls));
  for (const [flag, description] of FLAGS) {
    const option = new Option(`--etcd-${flag}`, description);
    command.addOption(option.env(`JCFS_${option.name().toUpperCase().replaceAll('-', '_')}`));
  }
  return command;
}
