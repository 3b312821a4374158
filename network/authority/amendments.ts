import type { ApprovalKey } from '../../crypto/attestation/approval.ts'
import { type ImaAllowList, imaPcr, type MachineState } from '../../crypto/attestation/evidence.ts'
import { allowListOf } from '../../crypto/attestation/ima.ts'
import { verifyQuote } from '../../crypto/attestation/quote.ts'
import { differences, stateOf } from '../../crypto/attestation/verify.ts'
import { fromHex, toHex } from '../../crypto/bytes.ts'
import { ConflictError, InvalidError, NotFoundError } from '../../crypto/errors.ts'
import type { PeerId, UserId } from '../../crypto/ids.ts'
import type { Random } from '../../crypto/random.ts'
import { formatDuration, formatSize, parseDuration, parseSize } from '../../platform/quantities.ts'
import { minPeriodMs, type Policy, recoveryIdBytes } from '../membership/policy.ts'
import type { Timings } from '../surroundings.ts'
import { balanceRateOf, sharesEveryMsOf } from '../surroundings.ts'
import { type StateReport, stateReportData } from './messages.ts'

/** One change to a policy. The authority numbers and signs the result. */
export type Amendment = (policy: Policy, approvalKey: ApprovalKey) => Policy

const union = (...lists: (readonly Uint8Array[])[]) => [...new Set(lists.flat().map(toHex))].map(fromHex)

export function approveState(state: MachineState): Amendment {
  return (policy, approvalKey) => {
    const same = policy.states.find((known) => differences(known, state.pcrs).length === 0)
    if (same?.name === state.name) return policy
    if (same) throw new ConflictError(`this state is approved already, as "${same.name}"`)
    if (policy.states.some(({ name }) => name === state.name)) {
      throw new ConflictError(`another state is called "${state.name}". Choose a new name.`)
    }
    return { ...policy, states: [...policy.states, approvalKey.approve(state, policy.generation)] }
  }
}

/** Approves the reported machine's values of the PCRs that the policy names. */
export function approveReport(name: string, { attestationKey, evidence }: StateReport): Amendment {
  return (policy, approvalKey) => {
    verifyQuote(evidence.quote, attestationKey, stateReportData)
    const { bank, indices } = policy.selection
    const whole = stateOf(name, evidence)
    if (whole.bank !== bank) {
      throw new InvalidError(`the report is of the ${whole.bank} bank. Run \`strew node state --bank ${bank}\`.`)
    }
    const missing = indices.find((index) => index !== imaPcr && !whole.pcrs.some((pcr) => pcr.index === index))
    if (missing !== undefined) throw new InvalidError(`the report leaves out PCR ${missing}, which the policy names`)
    const pcrs = whole.pcrs.filter(({ index }) => indices.includes(index))
    return approveState({ ...whole, pcrs })(policy, approvalKey)
  }
}

export function retireState(name: string): Amendment {
  return (policy, approvalKey) => {
    const kept = policy.states.filter((state) => state.name !== name)
    if (kept.length === policy.states.length) {
      const names = kept.map((state) => `"${state.name}"`).join(', ') || 'none'
      throw new NotFoundError(`no approved state is called "${name}". Approved: ${names}.`)
    }
    if (kept.length === 0) {
      throw new ConflictError(`"${name}" is the only approved state, so every peer would stop. Approve another first.`)
    }
    const era = policy.generation + 1
    return { ...policy, generation: era, states: kept.map((state) => approvalKey.approve(state, era)) }
  }
}

export function revokePeer(peer: PeerId): Amendment {
  return (policy) => ({ ...policy, revokedPeers: [...new Set([...policy.revokedPeers, peer])] })
}

export function revokeUser(user: UserId): Amendment {
  return (policy) => ({ ...policy, revokedUsers: [...new Set([...policy.revokedUsers, user])] })
}

/** A rebuilt authority cannot know which invitations were used, so a new ID ends them all. */
export function markRecovery(authorityAddresses: readonly string[], random: Random): Amendment {
  return (policy) => ({
    ...policy,
    recovery: { id: random(recoveryIdBytes), authorityAddresses: [...authorityAddresses] },
  })
}

/** Once the policy says where the authority is, hosts look nowhere else, so it must follow a move. */
export function followMove(authorityAddresses: readonly string[]): Amendment {
  return ({ recovery, ...policy }) => ({
    ...policy,
    recovery: recovery && { ...recovery, authorityAddresses: [...authorityAddresses] },
  })
}

export function trustVendors(certificates: readonly Uint8Array[]): Amendment {
  return (policy) => ({ ...policy, vendorRoots: union(policy.vendorRoots, certificates) })
}

export function distrustVendors(certificates: readonly Uint8Array[]): Amendment {
  return (policy) => {
    const dropped = new Set(certificates.map(toHex))
    const vendorRoots = policy.vendorRoots.filter((root) => !dropped.has(toHex(root)))
    if (vendorRoots.length === policy.vendorRoots.length) throw new NotFoundError('the policy has no such certificate')
    return { ...policy, vendorRoots }
  }
}

function withAllowList(policy: Policy, imaAllowList: ImaAllowList | undefined): Policy {
  const others = policy.selection.indices.filter((index) => index !== imaPcr)
  const indices = imaAllowList ? [...others, imaPcr].sort((a, b) => a - b) : others
  return { ...policy, imaAllowList, selection: { ...policy.selection, indices } }
}

/** Requires an IMA allow-list, and adds to it all that the reported machine has measured. */
export function allowMeasuredFiles({ evidence: { imaList } }: StateReport): Amendment {
  return (policy) => {
    if (!imaList) throw new InvalidError('the report has no IMA list. Turn on IMA, and let the daemon read its list.')
    const measured = allowListOf(imaList)
    const before = policy.imaAllowList ?? measured
    return withAllowList(policy, { ...before, digests: union(before.digests, measured.digests) })
  }
}

interface Setting {
  show(policy: Policy): string
  apply(policy: Policy, value: string): Policy
}

function timing(field: keyof Timings, minMs: number): Setting {
  return {
    show: ({ timings }) => formatDuration(timings[field] ?? sharesEveryMsOf(timings)),
    apply(policy, value) {
      const ms = parseDuration(value)
      if (ms < minMs) throw new InvalidError(`it must be at least ${formatDuration(minMs)}`)
      return { ...policy, timings: { ...policy.timings, [field]: ms } }
    },
  }
}

function oneOf<const Word extends string>(value: string, ...words: Word[]): Word {
  const word = words.find((candidate) => candidate === value.toLowerCase())
  if (word === undefined) throw new InvalidError(`it must be ${words.join(' or ')}`)
  return word
}

function allowListIn({ imaAllowList }: Policy): ImaAllowList {
  if (!imaAllowList)
    throw new InvalidError('the policy has no IMA allow-list. `strew authority approve --ima` makes one.')
  return imaAllowList
}

const settings: Record<string, Setting> = {
  'audit.every': timing('auditEveryMs', minPeriodMs),
  'repair.grace': timing('repairGraceMs', 0),
  'upload.lease': timing('uploadLeaseMs', minPeriodMs),
  'attest.every': timing('attestEveryMs', minPeriodMs),
  'shares.every': timing('sharesEveryMs', minPeriodMs),
  'balance.rate': {
    show: ({ timings }) => (balanceRateOf(timings) > 0 ? `${formatSize(balanceRateOf(timings))}/s` : '0'),
    apply: (policy, value) => ({
      ...policy,
      timings: { ...policy.timings, balanceBytesPerSecond: parseSize(value.replace(/\/s$/, '')) },
    }),
  },
  clients: {
    show: ({ clients }) => clients,
    apply: (policy, value) => ({ ...policy, clients: oneOf(value, 'admitted', 'attested') }),
  },
  'software.tpms': {
    show: ({ softwareTpms }) => (softwareTpms ? 'allowed' : 'refused'),
    apply: (policy, value) => ({ ...policy, softwareTpms: oneOf(value, 'allowed', 'refused') === 'allowed' }),
  },
  ima: {
    show: ({ imaAllowList }) => (imaAllowList ? 'on' : 'off'),
    apply: (policy, value) =>
      withAllowList(policy, oneOf(value, 'on', 'off') === 'on' ? allowListIn(policy) : undefined),
  },
  'ima.ignore': {
    show: ({ imaAllowList }) => imaAllowList?.ignoredFolders.join(',') ?? '',
    apply(policy, value) {
      const ignoredFolders = value.split(',').flatMap((folder) => folder.trim() || [])
      if (!ignoredFolders.every((folder) => folder.startsWith('/'))) throw new InvalidError('it takes absolute paths')
      return withAllowList(policy, { ...allowListIn(policy), ignoredFolders })
    },
  },
  'ima.violations': {
    show: ({ imaAllowList }) => (imaAllowList?.allowViolations ? 'allowed' : 'refused'),
    apply: (policy, value) =>
      withAllowList(policy, {
        ...allowListIn(policy),
        allowViolations: oneOf(value, 'allowed', 'refused') === 'allowed',
      }),
  },
}

export function settingsOf(policy: Policy): Record<string, string> {
  return Object.fromEntries(Object.entries(settings).map(([key, { show }]) => [key, show(policy)]))
}

/** From `KEY=VALUE`. It needs no key, so a caller can try it on a policy before anything is changed. */
export function changeSetting(assignment: string): (policy: Policy) => Policy {
  const [, key = '', value = ''] = /^([^=]*)=(.*)$/s.exec(assignment)?.map((part) => part.trim()) ?? []
  const setting = Object.hasOwn(settings, key) ? settings[key] : undefined
  if (!setting) {
    throw new InvalidError(`"${assignment}" is not KEY=VALUE with one of the keys ${Object.keys(settings).join(', ')}`)
  }
  return (policy) => {
    try {
      return setting.apply(policy, value)
    } catch (error) {
      throw error instanceof InvalidError ? new InvalidError(`cannot set ${key}: ${error.message}`) : error
    }
  }
}
