import type { CommandTable } from './command.ts'

export const networkCommands: CommandTable = {
  attest: () => import('./commands/attest.ts'),
}
