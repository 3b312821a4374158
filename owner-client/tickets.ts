import * as z from 'zod'
import { InvalidError } from '../crypto/errors.ts'
import { peerIdSchema } from '../crypto/ids.ts'
import { systemRandom } from '../crypto/random.ts'
import { type Signed, SigningKey, signedSchema } from '../crypto/signature.ts'
import { makeGuestPass } from '../network/membership/admission.ts'
import { Armour } from '../network/membership/armour.ts'
import { networkCardSchema } from '../network/membership/network-card.ts'
import { systemClock } from '../platform/clock.ts'
import type { PublicAuditReport } from '../protocol/audit/public-audit.ts'
import { openTicket, ticketRecord } from '../protocol/audit/public-protocol.ts'
import { maxKeyServers } from '../protocol/limits.ts'
import { nameOf } from '../protocol/quorum.ts'
import { defaultHome, readDeviceKeys } from './device/home.ts'
import type { OpenVault } from './open-vault.ts'
import { syncForUpkeep } from './tasks/audit/audit.ts'
import type { Vault } from './vault.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'catalog' | 'naming' | 'warn' | 'rights' | 'replica'>

const ticketFileSchema = z.object({
  network: networkCardSchema,
  /** Lets the bearer connect, as a guest. */
  pass: signedSchema,
  ticket: signedSchema,
  servers: z.array(peerIdSchema).min(1).max(maxKeyServers),
})
export type TicketFile = z.infer<typeof ticketFileSchema>

export const ticketFile = new Armour('audit ticket', ticketFileSchema)

export async function signTicket(vault: Parts, expiresAtMs?: number): Promise<Signed> {
  const { settings } = await syncForUpkeep(vault, 'export an audit ticket', 'owner')
  if (!settings.publicAudit) {
    throw new InvalidError(
      `"${vault.naming.name}" has no public audits. They are chosen when a vault is made: strew vault create NAME --public-audit`,
    )
  }
  const { identity, certificate } = vault.session
  return ticketRecord.sign(identity, { vault: vault.id, certificate, expiresAtMs })
}

/** The text of a ticket. It holds no key: its bearer can see the vault's placements and ask for proofs, and no more. */
export async function exportTicket(
  { open: vault }: Vault,
  { home = defaultHome(), validForMs }: { home?: string | undefined; validForMs?: number | undefined } = {},
): Promise<string> {
  const { papers, network } = await readDeviceKeys(home)
  const { identity, clock } = vault.session
  const expiresAtMs = validForMs === undefined ? undefined : Math.floor(clock.now() + validForMs)
  const ticket = await signTicket(vault, expiresAtMs)
  const pass = makeGuestPass(identity, papers, expiresAtMs)
  return ticketFile.format({ network, pass, ticket, servers: vault.log.state.committee.servers })
}

/** Joins the network as a guest under a throwaway identity, and audits the ticket's vault. It writes nothing to disk. */
export async function auditPublicly(
  { network, pass, ticket, servers }: TicketFile,
  signal?: AbortSignal,
): Promise<PublicAuditReport & { names: Record<string, string> }> {
  const [clock, random] = [systemClock, systemRandom]
  openTicket(ticket, clock.now())
  const { startHost } = await import('../network/host/host.ts')
  const { auditWithTicket } = await import('../protocol/audit/public-audit.ts')
  const identity = new SigningKey(random(32))
  const host = await startHost({ identity, credentials: { kind: 'guest', pass }, network, clock, random })
  try {
    const { transport, directory } = host
    const report = await auditWithTicket({ transport, directory, clock, random, ticket, signal }, servers)
    const named = [...report.failed.map(({ peer }) => peer), ...report.unreachable]
    return { ...report, names: Object.fromEntries(named.map((peer) => [peer, nameOf(directory, peer)])) }
  } finally {
    await host.stop()
  }
}
