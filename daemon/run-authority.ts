import type { Authority } from '../network/authority/authority.ts'
import { lockFolder } from '../network/authority/folder-lock.ts'
import { serveAuthority } from '../network/authority/server.ts'
import type { Journal } from '../network/surroundings.ts'
import { systemDisk } from '../platform/disk.ts'
import { consultPeers, folderWarnings, publishPolicy } from './authority-folder.ts'
import { readAuthorityConfig } from './config.ts'
import { serveControl } from './control.ts'
import { aborted } from './lifetime.ts'
import { checkListening } from './listening.ts'

/** Peers that are down may be waiting for the authority, so it does not wait long for them. */
const peersWithinMs = 5000

/** Answers enrolments, renewals and invitations until `stopped` aborts. */
export async function runAuthority(folder: string, authority: Authority, journal: Journal, stopped: AbortSignal) {
  const { listen } = await readAuthorityConfig(folder)
  await using started = new AsyncDisposableStack()
  started.use(lockFolder(systemDisk(folder), `the authority in ${folder} is being served already`))
  await checkListening(listen)
  const { registry } = authority.options
  const warn = (warning: string) => journal.warn('the folder needs attention', { warning })
  for (const warning of folderWarnings(folder, registry)) warn(warning)
  registry.checkStructure()
  const briefly = () => AbortSignal.any([stopped, AbortSignal.timeout(peersWithinMs)])
  if (await consultPeers(authority, warn, briefly())) await publishPolicy(authority, authority.card(), briefly())
  const { addresses, stop } = await serveAuthority(authority, listen, journal)
  started.defer(stop)
  started.use(await serveControl(folder, { ready: () => ({ pid: process.pid }) }))
  const { number, softwareTpms } = registry.policy().policy
  journal.info('ready', { addresses: addresses.join(' '), policy: number, softwareTpms })
  await aborted(stopped)
}
