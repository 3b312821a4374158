import type { CommandTable } from './command.ts'

export const networkCommands: CommandTable = {
  devnet: () => import('./commands/devnet.ts'),
  authority: () => import('./commands/authority.ts'),
  node: () => import('./commands/node.ts'),
  doctor: () => import('./commands/doctor.ts'),
  attest: () => import('./commands/attest.ts'),
  simulate: () => import('./commands/simulate.ts'),
}
