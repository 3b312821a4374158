import { messageOf } from '../crypto/errors.ts'
import type { PeerId } from '../crypto/ids.ts'
import type { Signed } from '../crypto/signature.ts'
import type { Authority } from '../network/authority/authority.ts'
import { call, isUnknownMethod } from '../network/rpc.ts'
import { systemClock, within } from '../platform/clock.ts'
import { forEach } from '../platform/turns.ts'
import { type Risk, riskMethod, worstFirst } from '../protocol/audit/risk.ts'
import { Census } from './census.ts'

/** For finding out who is up, and for the key servers' answers. A revocation never waits longer than the third. */
const findWithinMs = 5000
const askWithinMs = 4000
const assessWithinMs = 10_000
const askedAtOnce = 64

export interface Assessment {
  /** The worst first. */
  atRisk: Risk[]
  /** Why there may be more. */
  unknown: string[]
}

async function askKeyServers(authority: Authority, token: Signed, leaving: PeerId): Promise<Assessment> {
  const { registry } = authority.options
  const peers = registry.peers()
  const finding = AbortSignal.timeout(findWithinMs)
  await using census = await Census.open(registry, { token, identity: authority.key, signal: finding })
  const found = await census.checkAll(peers, finding)
  const remaining = peers.flatMap(({ id }) => (id !== leaving && found.get(id)?.status === 'up' ? id : []))
  const signal = AbortSignal.timeout(askWithinMs)
  const [risks, unknown]: [Risk[], string[]] = [[], []]
  // The leaving peer too, since a vault may have no other key server. It can add a warning, but hide none of another's.
  const servers = peers.filter(({ roles }) => roles.includes('keyserver'))
  await forEach(servers, askedAtOnce, async ({ id, name }) => {
    const status = found.get(id)?.status
    if (status !== 'up') return void unknown.push(`${name} is ${status}`)
    try {
      const answer = await call(census.line, id, riskMethod, { leaving, remaining }, { signal })
      risks.push(...answer.risks)
      if (!answer.complete) unknown.push(`${name} could not list all of its vaults`)
    } catch (error) {
      const reason = signal.aborted ? `no answer in ${askWithinMs / 1000} s` : messageOf(error)
      unknown.push(isUnknownMethod(error) ? `${name} runs a release that cannot say` : `${name} failed: ${reason}`)
    }
  })
  const worstOfEach = new Map<string, Risk>()
  for (const risk of worstFirst(risks)) if (!worstOfEach.has(risk.vault)) worstOfEach.set(risk.vault, risk)
  return { atRisk: [...worstOfEach.values()], unknown: unknown.sort() }
}

/** Which vaults would have nothing to spare without this peer and those that are down. It never rejects. */
export function assessRevocation(authority: Authority, token: Signed, leaving: PeerId): Promise<Assessment> {
  return within(systemClock, assessWithinMs, undefined, () => askKeyServers(authority, token, leaving)).catch(
    (error) => ({
      atRisk: [],
      unknown: [`no key server could be asked: ${messageOf(error).split('\n', 1)[0]}`],
    }),
  )
}
