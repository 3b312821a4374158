import { promisify } from 'node:util'
import type { Command } from 'commander'
import type { NewUser, OpenOptions } from '../../owner-client/index.ts'
import { initClient } from '../../owner-client/init.ts'
import { readTextFile } from '../../platform/text-file.ts'
import { report, warn } from '../output.ts'

export const deviceOptions: OpenOptions = { onWarning: ({ message }) => warn(message) }

export const readInvitation = (path: string) => readTextFile(path, 'the invitation', { anyCodePage: true })

const describe = ({ user, device, recoveryCode }: NewUser) => [
  `user    ${user}`,
  `device  ${device}`,
  '',
  'Write this recovery code down and keep it away from this machine. It is shown once and stored nowhere.',
  'Whoever has it is you, and without it a lost device takes your vaults with it.',
  '',
  ...(recoveryCode.match(/(\S+\s*){1,8}/g) ?? []).map((words) => `  ${words.trim()}`),
]

export function register(program: Command): void {
  program
    .command('init')
    .description('join a network as a new user, with this as the first device')
    .argument('<invite>', 'an invitation file, or - for standard input')
    .option('--json', 'print JSON')
    .action(async (invite: string, options: { json?: boolean }) => {
      await initClient(await readInvitation(invite), {
        ...deviceOptions,
        async show(created) {
          report(options, created, describe)
          // The code is forgotten only once it has left this process.
          await promisify<string, void>(process.stdout.write.bind(process.stdout))('')
        },
      })
    })
}
