import type { Authority } from '../network/authority/authority.ts'
import { lockFolder } from '../network/authority/folder-lock.ts'
import { serveAuthority } from '../network/authority/server.ts'
import type { Journal } from '../network/surroundings.ts'
import { systemDisk } from '../platform/disk.ts'
import { readAuthorityConfig } from './config.ts'
import { serveControl } from './control.ts'
import { aborted } from './lifetime.ts'
import { checkListening } from './listening.ts'

/** Answers enrolments, renewals and invitations until `stopped` aborts. */
export async function runAuthority(folder: string, authority: Authority, journal: Journal, stopped: AbortSignal) {
  const { listen } = await readAuthorityConfig(folder)
  await using started = new AsyncDisposableStack()
  started.use(lockFolder(systemDisk(folder), `the authority in ${folder} is being served already`))
  await checkListening(listen)
  const { addresses, stop } = await serveAuthority(authority, listen, journal)
  started.defer(stop)
  started.use(await serveControl(folder, { ready: () => ({ pid: process.pid }) }))
  const { number, softwareTpms } = authority.options.registry.policy().policy
  journal.info('ready', { addresses: addresses.join(' '), policy: number, softwareTpms })
  await aborted(stopped)
}
