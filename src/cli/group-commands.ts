/** Declares the subcommands of `jcfs group`. */
import type { Command } from 'commander';
import { withEtcd } from './etcd-flags.js';
import { lazily, withExamples } from './flags.js';

const ETCD = '--etcd https://10.0.0.9:2379';

export function addGroups(program: Command): void {
  const group = program.command('group').description('manage a group of servers that replicate an export');
  const commands = (): Promise<typeof import('./commands/group.js')> => import('./commands/group.js');
  const add = (name: string, description: string, example: string): Command =>
    withExamples(withEtcd(group.command(name)), `jcfs group ${name} ${example} ${ETCD}`)
      .description(description)
      .argument('<name>', 'the group');
  add('status', "show a group's epoch, and each member's role and lag", 'data')
    .option('--json', 'print JSON')
    .action(lazily(commands, 'status'));
  add('handover', 'move the leader to another member, as before maintenance', 'data b')
    .argument('[member]', 'the new leader (default: any that is in sync)')
    .action(lazily(commands, 'handover'));
  add('remove', 'take a member out of a group', 'data c').argument('<member>').action(lazily(commands, 'remove'));
  add('verify', "compare the members' copies, and repair a damaged one from the others", 'data')
    .option('--json', 'print JSON')
    .action(lazily(commands, 'verify'));
  add('attach', 'show a group at a path of another, in all mounts of that', 'red --to main --at teams/red')
    .requiredOption('--to <parent>', 'the group to attach it to')
    .requiredOption('--at <path>', "the path, from the parent's root")
    .action(lazily(commands, 'attach'));
  add('detach', 'take a group out of the namespace. Its files stay as they are', 'red').action(
    lazily(commands, 'detach'),
  );
  add('rebuild', "start a group again from one member's disk, after etcd's data or a majority is lost", 'data --from a')
    .requiredOption('--from <member>', 'the member whose copy counts. The others set aside what only they have')
    .action(lazily(commands, 'rebuild'));
}
