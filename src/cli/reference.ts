/** The manual page and the shell completions, generated from the commands so that they are always current. */
import type { Command } from 'commander';

export const SHELLS = ['bash', 'zsh', 'fish'] as const;
export type Shell = (typeof SHELLS)[number];

const visible = (command: Command): Command[] =>
  command
    .createHelp()
    .visibleCommands(command)
    .filter((each) => each.name() !== 'help');
const leavesOf = (command: Command): Command[] =>
  visible(command).length === 0 ? [command] : visible(command).flatMap(leavesOf);
const nameOf = (command: Command): string =>
  command.parent ? `${nameOf(command.parent)} ${command.name()}` : command.name();
const roff = (text: string): string =>
  text.replace(/[\\-]/g, (character) => (character === '-' ? '\\-' : '\\e')).replace(/^[.']/, '\\&$&');

export function manualPage(program: Command, examplesOf: (command: Command) => string[]): string {
  const section = (command: Command): string[] => [
    `.SS "${roff(`${nameOf(command)} ${command.usage()}`)}"`,
    roff(`${command.description().replace(/^./, (first) => first.toUpperCase())}.`),
    ...command.options.flatMap((option) => [
      '.TP',
      `.B ${roff(option.flags)}`,
      roff(command.createHelp().optionDescription(option)),
    ]),
    ...(examplesOf(command).length > 0 ? ['.PP', '.EX', ...examplesOf(command).map(roff), '.EE'] : []),
  ];
  const files = [
    ['$XDG_CACHE_HOME/jcfs', 'Caches. One may hold unsent work: use jcfs prune, not rm.'],
    ['$XDG_STATE_HOME/jcfs', 'The ids, journals and keys of each export.'],
  ];
  return [
    `.TH JCFS 1 "" "jcfs ${program.version()}"`,
    ...['.SH NAME', `jcfs \\- ${roff(program.description())}`],
    ...['.SH SYNOPSIS', '.B jcfs', '.I command', '[options]'],
    ...['.SH COMMANDS', ...leavesOf(program).flatMap(section)],
    ...['.SH FILES', ...files.flatMap(([path, use]) => ['.TP', `.I ${path}`, use])],
    ...['.SH "EXIT STATUS"', '0 on success. Otherwise 1, with one line on standard error that names the cause.'],
    ...['.SH "SEE ALSO"', 'fstab(5), fusermount3(1), ssh(1), and the docs folder of the package.'],
  ].join('\n');
}

function wordsOf(command: Command): string[] {
  const flags = [command, ...visible(command)].flatMap(({ options }) => options.flatMap(({ long }) => long ?? []));
  return [...new Set([...visible(command).map((inner) => inner.name()), ...flags, '--help'])];
}

export function completionScript(program: Command, shell: Shell): string {
  const commands = visible(program);
  const names = commands.map((command) => command.name()).join(' ');
  const choices = new Map(
    commands.flatMap(({ options }) =>
      options.flatMap(({ long, argChoices }) => (argChoices ? [[long, argChoices.join(' ')]] : [])),
    ),
  );
  if (shell === 'fish') {
    const lines = commands.map(
      (command) =>
        `complete -c jcfs -n '__fish_seen_subcommand_from ${command.name()}' -a '${wordsOf(command).join(' ')}'`,
    );
    return [`complete -c jcfs -f -n __fish_use_subcommand -a '${names}'`, ...lines].join('\n');
  }
  return `${shell === 'zsh' ? 'autoload -U +X bashcompinit && bashcompinit\n' : ''}_jcfs() {
  local current=\${COMP_WORDS[COMP_CWORD]} words=
  case \${COMP_WORDS[1]} in
${commands.map((command) => `    ${command.name()}) words='${wordsOf(command).join(' ')}' ;;`).join('\n')}
  esac
  [[ $current == -* || \${COMP_WORDS[1]} == key ]] || words=
  case \${COMP_WORDS[COMP_CWORD-1]} in
${[...choices].map(([flag, values]) => `    ${flag}) words='${values}' ;;`).join('\n')}
  esac
  [[ $COMP_CWORD == 1 ]] && words='${names}'
  COMPREPLY=($(compgen -W "$words" -- "$current"))
}
complete -o default -F _jcfs jcfs`;
}
