import type { Command } from 'commander'

type Load = () => Promise<{ register(program: Command): void }>

/** The top-level commands, under their headings in the help. Each module is loaded only when it is needed. */
export const commandGroups: Record<string, Record<string, Load>> = {
  'Getting started': {
    demo: () => import('./commands/demo.ts'),
    init: () => import('./commands/init.ts'),
    whoami: () => import('./commands/whoami.ts'),
    completion: () => import('./commands/completion.ts'),
  },
  Files: {
    put: () => import('./commands/put.ts'),
    get: () => import('./commands/get.ts'),
    ls: () => import('./commands/ls.ts'),
    stat: () => import('./commands/stat.ts'),
    cp: () => import('./commands/cp.ts'),
    mv: () => import('./commands/mv.ts'),
    rm: () => import('./commands/rm.ts'),
    versions: () => import('./commands/versions.ts'),
    edit: () => import('./commands/edit.ts'),
    append: () => import('./commands/append.ts'),
  },
  'Vaults and sharing': {
    vault: () => import('./commands/vault.ts'),
    share: () => import('./commands/share.ts'),
    unshare: () => import('./commands/unshare.ts'),
    members: () => import('./commands/members.ts'),
    log: () => import('./commands/log.ts'),
    prune: () => import('./commands/prune.ts'),
    gateway: () => import('./commands/gateway.ts'),
  },
  'Health and recovery': {
    status: () => import('./commands/status.ts'),
    peers: () => import('./commands/peers.ts'),
    audit: () => import('./commands/audit.ts'),
    repair: () => import('./commands/repair.ts'),
    recover: () => import('./commands/recover.ts'),
    recovery: () => import('./commands/recovery.ts'),
  },
  'Running a network': {
    authority: () => import('./commands/authority.ts'),
    node: () => import('./commands/node.ts'),
    doctor: () => import('./commands/doctor.ts'),
    attest: () => import('./commands/attest.ts'),
  },
  'Trying and measuring': {
    devnet: () => import('./commands/devnet.ts'),
    simulate: () => import('./commands/simulate.ts'),
    bench: () => import('./commands/bench.ts'),
  },
}

export const commandNames = Object.values(commandGroups).flatMap(Object.keys)
