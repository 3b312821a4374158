import type { PeerId, UserId, VaultId } from '../../crypto/ids.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import { nameOf } from '../../protocol/quorum.ts'
import type { Session } from '../device/session.ts'
import type { Catalog } from './catalog/catalog.ts'

/** What messages call a vault. */
export interface Naming {
  readonly name: string
  /** For a command that a message advises. Another owner's name may also be one of ours, or hold a shell's syntax. */
  readonly argument: string
}

export function namingOf(
  user: UserId,
  log: Pick<Follower, 'vault' | 'state'>,
  catalog: Pick<Catalog, 'profile'>,
): Naming {
  return {
    get name() {
      return catalog.profile.name ?? log.vault
    },
    get argument() {
      return log.state.owner === user && /^[\p{L}\p{N}_.-]+$/u.test(this.name) ? this.name : log.vault
    },
  }
}

/** With `peer`, the message goes on from that peer's name. */
export type Warn = (message: string, peer?: PeerId) => void

export function warningsAbout(vault: VaultId, { directory, warn }: Pick<Session, 'directory' | 'warn'>): Warn {
  return (message, peer) =>
    warn({ message: peer ? `${nameOf(directory, peer)} ${message}` : message, vault, ...(peer && { peer }) })
}
