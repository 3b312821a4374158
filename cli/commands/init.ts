import type { Command } from 'commander'
import { readTextFile } from '../../network/text-file.ts'
import { initClient } from '../../owner-client/init.ts'
import { report } from '../output.ts'

export function register(program: Command): void {
  program
    .command('init')
    .description('join a network as a new user, with this as the first device')
    .argument('<invite>', 'an invitation file, or - for standard input')
    .option('--json', 'print JSON')
    .action(async (invite: string, options: { json?: boolean }) => {
      const created = await initClient(await readTextFile(invite, 'the invitation', { anyCodePage: true }))
      report(options, created, ({ user, device, recoveryCode }) => [
        `user    ${user}`,
        `device  ${device}`,
        '',
        'Write this recovery code down and keep it away from this machine. It is shown once and stored nowhere.',
        'Whoever has it is you, and without it a lost device takes your vaults with it.',
        '',
        ...(recoveryCode.match(/(\S+\s*){1,8}/g) ?? []).map((words) => `  ${words.trim()}`),
      ])
    })
}
