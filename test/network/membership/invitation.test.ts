import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { checkRedemption, invitationFile, makeInvitation } from '../../../network/membership/invitation.ts'

const random = seededRandom('invitation')
const authority = new SigningKey(random(32))
const network = { authorityKey: authority.publicKey, bootstrap: ['/dns4/peer.example/tcp/4001'], policyNumber: 3 }
const invite = (terms, signer = authority) =>
  invitationFile.parse(
    invitationFile.format(makeInvitation(signer, { network, authorityAddresses: [], ...terms }, random)),
  )

test('an invitation carries the network and a quota to the authority', () => {
  const invitation = invite({ quotaBytes: 2 ** 40 })
  assert.deepEqual(invitation.network.bootstrap, network.bootstrap)
  assert.equal(checkRedemption(invitation, authority.publicKey, 0).quotaBytes, 2 ** 40)
})

test('the part that a guest shows cannot be redeemed', () => {
  const { token, secret } = invite()
  assert.ok(!Buffer.from(token.body).includes(secret))
  const { id } = checkRedemption({ token, secret }, authority.publicKey, 0)
  for (const guess of [id, invite().secret]) {
    assert.throws(() => checkRedemption({ token, secret: guess }, authority.publicKey, 0), /secret does not belong/)
  }
})

test('an expired or foreign invitation is refused', () => {
  assert.throws(() => checkRedemption(invite({ expiresAtMs: 5 }), authority.publicKey, 5), /has expired/)
  const foreign = invite({}, new SigningKey(random(32)))
  assert.throws(() => checkRedemption(foreign, authority.publicKey, 0), /from another authority/)
})
