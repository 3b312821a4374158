// What an authority's folder is rebuilt from. All of it carries the authority's signature, so no source is trusted.
import { existsSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { equalBytes } from '../crypto/bytes.ts'
import { DeniedError, NotFoundError, StrewError } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { type Signed, SigningKey } from '../crypto/signature.ts'
import { PeerFolder } from '../network/authority/peer-folder.ts'
import type { Announced } from '../network/host/discovery/announcement.ts'
import { storedAnnouncements } from '../network/host/discovery/stored-announcements.ts'
import { startHost } from '../network/host/host.ts'
import { fetchPolicy } from '../network/host/policy/fetch-policy.ts'
import { PolicyStore } from '../network/host/policy/policy-store.ts'
import { openStore, storeFile } from '../network/host/store.ts'
import { invitationFile, makeGuestToken } from '../network/membership/invitation.ts'
import { systemClock } from '../platform/clock.ts'
import { parseDialAddress } from './config.ts'

export interface Remains {
  policies: Signed[]
  announced: Announced[]
  /** Of peers. Each ends in `/p2p/PEER`. */
  bootstrap: string[]
  /** Where the authority used to be. */
  authorityAddresses: string[]
}

export const noRemains: Remains = { policies: [], announced: [], bootstrap: [], authorityAddresses: [] }

const surroundings = { clock: systemClock, random: systemRandom }
const otherNetwork = (source: string) =>
  new DeniedError(
    `${source} is of another network than the recovery code. It takes the authority's code, not a user's.`,
  )

export function joinRemains(all: readonly Remains[]): Remains {
  return {
    policies: all.flatMap(({ policies }) => policies),
    announced: all.flatMap(({ announced }) => announced),
    bootstrap: [...new Set(all.flatMap(({ bootstrap }) => bootstrap))],
    authorityAddresses: all.find(({ authorityAddresses }) => authorityAddresses.length > 0)?.authorityAddresses ?? [],
  }
}

/** A peer's folder or a user's home, or a copy of one. */
function inFolder(path: string, authorityKey: Uint8Array): Remains {
  if (!existsSync(join(path, storeFile))) {
    throw new NotFoundError(`${path} has no ${storeFile}. Name a peer's folder or a user's home, or a copy of one.`)
  }
  const folder = new PeerFolder(path)
  const enrolment = folder.peerId() && folder.enrolment()
  using opened = new DisposableStack()
  const store = opened.adopt(openStore(folder.disk), (database) => database.close())
  const stored = new PolicyStore(authorityKey, store).held?.signed
  if (enrolment ? !equalBytes(enrolment.authorityKey, authorityKey) : !stored) throw otherNetwork(path)
  const announced = storedAnnouncements(store, authorityKey)
  return {
    policies: [stored, enrolment?.policy].filter((signed) => signed !== undefined),
    announced,
    bootstrap: announced.flatMap(({ id, addresses }) => addresses.map((address) => `${address}/p2p/${id}`)),
    authorityAddresses: enrolment?.authorityAddresses ?? [],
  }
}

async function inInvitation(path: string, authorityKey: Uint8Array): Promise<Remains> {
  const { network, authorityAddresses } = await invitationFile.read(path)
  if (!equalBytes(network.authorityKey, authorityKey)) throw otherNetwork('the invitation')
  return { ...noRemains, bootstrap: network.bootstrap, authorityAddresses }
}

async function atAddress(text: string, authorityKey: Uint8Array): Promise<Remains> {
  const address = parseDialAddress(text.replace(/\/p2p\/\w+$/, ''))
  const network = { authorityKey, bootstrap: [address], policyNumber: 0 }
  const { signed, peers } = await fetchPolicy({ ...surroundings, network }).catch((error: unknown) => {
    throw error instanceof DeniedError ? otherNetwork(`the peer at ${text}`) : error
  })
  return { ...noRemains, policies: [signed], bootstrap: peers.map((peer) => `${address}/p2p/${peer}`) }
}

/** `source` is a peer's address, an invitation's file or a folder. */
export async function remainsAt(source: string, authorityKey: Uint8Array): Promise<Remains> {
  const found = statSync(source, { throwIfNoEntry: false })
  if (found?.isDirectory()) return inFolder(source, authorityKey)
  if (found || source === '-') return inInvitation(source, authorityKey)
  if (/:\d+$|\/tcp\/\d/.test(source)) return atAddress(source, authorityKey)
  throw new NotFoundError(`"${source}" is no file or folder, and no address like 192.0.2.1:7401`)
}

/** Asks every peer that can be found, as the authority's own guest. `failure` says why none answered. */
export async function surveyRemains(key: SigningKey, bootstrap: string[]) {
  const network = { authorityKey: key.publicKey, bootstrap, policyNumber: 0 }
  const token = makeGuestToken(key, systemRandom)
  const guest = { identity: new SigningKey(systemRandom(32)), credentials: { kind: 'guest', token } as const }
  await using opened = new AsyncDisposableStack()
  const remains = { ...noRemains }
  try {
    const host = await startHost({ ...surroundings, ...guest, network, acceptsExpired: () => true })
    opened.defer(() => host.stop())
    remains.policies = [host.signedPolicy()]
    await host.directory.survey()
    return { remains: { ...remains, policies: [host.signedPolicy()], announced: host.announcements() } }
  } catch (failure) {
    if (!(failure instanceof StrewError)) throw failure
    return { remains, failure }
  }
}
