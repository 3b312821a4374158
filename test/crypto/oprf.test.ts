import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { EscrowAttempt, evaluateRequest, makeEscrow, stretchPassphrase } from '../../crypto/recovery/oprf.ts'

const random = seededRandom('oprf')
const secret = random(32)
const stretch = (changes) => stretchPassphrase({ network: 'lab', name: 'ada', passphrase: 'caf\u00e9 fig', ...changes })
const stretched = await stretch()
const { escrow, shares } = makeEscrow(stretched, secret, 2, 3, random)

function attemptWith(guess) {
  const attempt = new EscrowAttempt(guess, random)
  const evaluations = shares.map((share, i) => ({ index: i + 1, share: evaluateRequest(attempt.request, share) }))
  return { attempt, evaluations }
}

test('a passphrase opens its escrow with t servers, in any Unicode form, and not with fewer', async () => {
  const { attempt, evaluations } = attemptWith(await stretch({ passphrase: 'cafe\u0301 \ufb01g' }))
  assert.deepEqual(attempt.open(escrow, evaluations.slice(1)), { secret, wrongShares: [] })
  assert.deepEqual(attempt.open(escrow, evaluations.slice(2)), {
    secret: undefined,
    wrongShares: [],
    lacking: 'shares',
  })
})

test('a wrong passphrase or name blames no server', async () => {
  for (const changes of [{ passphrase: 'cafe fig' }, { name: 'bob' }]) {
    const { attempt, evaluations } = attemptWith(await stretch(changes))
    assert.deepEqual(attempt.open(escrow, evaluations.slice(1)), { secret: undefined, wrongShares: [] })
  }
  await assert.rejects(stretch({ passphrase: '' }), { name: 'InvalidError' })
})

test('each attempt sends another point, and an evaluation of the wrong one is named', () => {
  const [first, second] = [attemptWith(stretched), attemptWith(stretched)]
  assert.notDeepEqual(first.attempt.request, second.attempt.request)
  const given = second.evaluations.with(0, first.evaluations[0])
  assert.deepEqual(second.attempt.open(escrow, given), { secret, wrongShares: [1] })
})

test('a server evaluates only finite points of the subgroup', () => {
  const outsideSubgroup = Buffer.concat([Uint8Array.of(0x80)], 48)
  for (const request of [Buffer.concat([Uint8Array.of(0xc0)], 48), outsideSubgroup, random(47)]) {
    assert.throws(() => evaluateRequest(request, shares[0]), { name: 'InvalidError' })
  }
})
