import assert from 'node:assert/strict'
import { test } from 'node:test'
import { peerIdOf } from '../../../crypto/ids.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { AddressBook, maxKnownPeers, maxListedPeers } from '../../../network/host/discovery/address-book.ts'
import { signAnnouncement } from '../../../network/host/discovery/announcement.ts'
import { PolicyStore } from '../../../network/host/policy/policy-store.ts'
import { openStore } from '../../../network/host/store.ts'
import { peerCertificate } from '../../../network/membership/certificate.ts'
import { systemClock } from '../../../platform/clock.ts'

const random = seededRandom('address book')
const newKey = () => new SigningKey(random(32))
const authority = newKey()
const self = peerIdOf(newKey().publicKey)
const policies = new PolicyStore(authority.publicKey)
const openBook = (store = openStore(undefined), bootstrap = []) =>
  new AddressBook({ self, bootstrap, store, policies, clock: systemClock, random })

function announce(
  key,
  { role = 'storage', issuedAtMs = Date.now(), freeBytes = 1, by = key, signer = authority } = {},
) {
  const certificate = peerCertificate.sign(signer, {
    ...{ peer: peerIdOf(key.publicKey), name: role, roles: [role], zone: 'here', softwareTpm: true, expiresAtMs: 1 },
    ...{ attestationKey: random(8), encryptionKey: random(32) },
  })
  return signAnnouncement(by, { certificate, addresses: [], freeBytes, issuedAtMs })
}

test('only the newest announcement that the peer itself signed is believed', () => {
  const [book, key] = [openBook(), newKey()]
  const heard = [
    announce(key, { issuedAtMs: 2, freeBytes: 2 }),
    announce(key, { issuedAtMs: 1, freeBytes: 1 }),
    announce(key, { issuedAtMs: 3, freeBytes: 3, by: newKey() }),
    announce(key, { issuedAtMs: 4, freeBytes: 4, signer: newKey() }),
  ]
  book.hear([{ body: random(40), signature: random(64) }, ...heard.map(({ signed }) => signed)])
  assert.equal(book.get(heard[0].id).freeBytes, 2)
})

test('a full book stays bounded on disk too, and keeps the nearest peers and the rare roles', () => {
  const store = openStore(undefined)
  const book = openBook(store)
  const auditor = announce(newKey(), { role: 'auditor', issuedAtMs: Date.now() - 1000 })
  book.learn(auditor)
  for (let i = 0; i < maxKnownPeers + 100; i++) book.learn(announce(newKey()))
  const nearest = book.nearest(self).slice(0, 32)
  book.save()
  assert.equal(store.get('SELECT count(*) n FROM announcements').n, maxKnownPeers)

  const reopened = openBook(store)
  assert.deepEqual(reopened.nearest(self).slice(0, 32), nearest)
  assert.ok(reopened.choose(4).some((signed) => reopened.matching(auditor.id, signed)))
  const farLinks = reopened.neighbours(16).slice(16)
  assert.ok(farLinks.length >= 3 && farLinks.length <= 6, `${farLinks.length} links to far buckets`)
})

test('in a large network a bootstrap peer is in the sample only once a list has named it, also after a restart', () => {
  const [store, first] = [openStore(undefined), announce(newKey())]
  const open = () => openBook(store, [`/ip4/127.0.0.1/tcp/1/p2p/${first.id}`])
  const book = open()
  const isPassedOn = () => book.choose(maxKnownPeers).includes(first.signed)
  book.learn(first)
  assert.ok(book.isSampled(first.id) && isPassedOn())

  book.hear(Array.from({ length: maxListedPeers }, () => announce(newKey()).signed))
  book.save()
  assert.ok(!book.isSampled(first.id) && !isPassedOn())
  assert.equal(open().get(first.id), undefined)

  book.hear([first.signed])
  book.save()
  assert.ok(book.isSampled(first.id) && isPassedOn())
  assert.ok(open().get(first.id) && open().isSampled(first.id))
})
