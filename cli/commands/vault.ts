import type { Command } from 'commander'
import { registerAbandon } from './vault/abandon.ts'
import { registerCreate } from './vault/create.ts'
import { registerLs } from './vault/ls.ts'
import { registerMend } from './vault/mend.ts'
import { registerRekey } from './vault/rekey.ts'
import { registerRescue } from './vault/rescue.ts'
import { registerReshare } from './vault/reshare.ts'
import { registerRestore } from './vault/restore.ts'
import { registerRm } from './vault/rm.ts'
import { registerSet } from './vault/set.ts'
import { registerUpgrade } from './vault/upgrade.ts'

export function register(program: Command): void {
  const vault = program.command('vault').description('create and manage vaults')
  for (const add of [
    registerCreate,
    registerLs,
    registerSet,
    registerUpgrade,
    registerRm,
    registerRestore,
    registerReshare,
    registerRekey,
    registerAbandon,
    registerRescue,
    registerMend,
  ])
    add(vault)
}
