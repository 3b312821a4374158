import type { CommandTable } from './command.ts'

export const fileCommands: CommandTable = {
  demo: () => import('./commands/demo.ts'),
  init: () => import('./commands/init.ts'),
  whoami: () => import('./commands/whoami.ts'),
  vault: () => import('./commands/vault.ts'),
  put: () => import('./commands/put.ts'),
  get: () => import('./commands/get.ts'),
  ls: () => import('./commands/ls.ts'),
  stat: () => import('./commands/stat.ts'),
  rm: () => import('./commands/rm.ts'),
  mv: () => import('./commands/mv.ts'),
  cp: () => import('./commands/cp.ts'),
  versions: () => import('./commands/versions.ts'),
  edit: () => import('./commands/edit.ts'),
  append: () => import('./commands/append.ts'),
  prune: () => import('./commands/prune.ts'),
  share: () => import('./commands/share.ts'),
  unshare: () => import('./commands/unshare.ts'),
  members: () => import('./commands/members.ts'),
  log: () => import('./commands/log.ts'),
  peers: () => import('./commands/peers.ts'),
}
