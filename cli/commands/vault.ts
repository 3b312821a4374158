import type { Command } from 'commander'
import { registerCreate } from './vault/create.ts'
import { registerLs } from './vault/ls.ts'

export function register(program: Command): void {
  const vault = program.command('vault').description('create and manage vaults')
  for (const add of [registerCreate, registerLs]) add(vault)
}
