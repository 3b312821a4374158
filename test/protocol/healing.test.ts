import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import fc from 'fast-check'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { dealKey } from '../../crypto/threshold/sharing.ts'
import { call } from '../../network/rpc.ts'
import { convicted, dealingRecord, openDealing, partRecord } from '../../protocol/heal/dealings.ts'
import { healMethods } from '../../protocol/heal/protocol.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { consent, generationOf, planHash, shareReceipt } from '../../protocol/log/plan.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { applyEntry } from '../../protocol/log/rules.ts'
import { vaultStateSchema } from '../../protocol/log/state.ts'
import { altered, damaged, fuzz, parsedOrRefused, typed } from '../support/fuzz.ts'
import { healingScene } from '../support/healing.ts'

const random = seededRandom('healing rules')
let scene, state, seats, spare, stranger

before(async () => {
  scene = await healingScene({ keyservers: 3, spares: 2, timings: { repairGraceMs: 3_600_000 } })
  state = await scene.vault.open.log.sync()
  seats = state.committee.servers
  ;[spare, stranger] = ['key-4', 'key-5'].map((name) => scene.network.peer(name).id)
})
after(() => scene[Symbol.asyncDispose]())

const placeOf = (peer) => scene.network.peer(peer).place
const keyOf = (peer) => placeOf(peer).identity

/** The first seat's plan to give the last one to the spare. */
function planOf(change = {}) {
  const leaving = [{ peer: seats[2], why: 'absent' }]
  const servers = [seats[0], seats[1], spare]
  return {
    ...{ basis: state.healing.basis, driver: seats[0], timeMs: state.head.timeMs },
    change: { kind: 'shares', cause: 'seats', servers, leaving, holders: 3, cheats: [], ...change },
  }
}

function actionOf(plan, { consenting = seats.slice(0, 2), holding = plan.change.servers, ...shares } = {}) {
  const { commitments = state.committee.commitments } = shares
  const receipts = holding.map((peer) => shareReceipt.sign(keyOf(peer), generationOf(state.id, plan, commitments)))
  const consents = consenting.map((peer) => consent.sign(keyOf(peer), planHash(state.id, plan)))
  return { type: 'heal', plan, consents, shares: { commitments, receipts } }
}

function apply(action, { author = seats[0], order = state.healing.order, laterMs = 0 } = {}) {
  const { head } = state
  const body = {
    seq: head.seq + 1,
    previous: head.hash,
    timeMs: head.timeMs + laterMs,
    proposer: '00'.repeat(8),
    author,
    actions: [action],
  }
  const signed = entryRecord.sign(keyOf(author), body)
  return applyEntry({ ...state, healing: { ...state.healing, order } }, () => undefined, { signed }).state
}

test('the log takes a change with the consents and receipts that it needs', () => {
  assert.deepEqual(apply(actionOf(planOf())).committee.servers, [seats[0], seats[1], spare])
  assert.ok(apply(actionOf(planOf()), { order: { heal: 'listed', successors: [spare] } }))
})

test('the log refuses a change that falls short in any one way', () => {
  const sound = actionOf(planOf())
  const twoLeave = {
    servers: [seats[0], stranger, spare],
    leaving: seats.slice(1).map((peer) => ({ peer, why: 'absent' })),
  }
  const refusals = [
    [/majority/, actionOf(planOf(), { consenting: [seats[0], seats[0], spare, stranger] })],
    [/majority/, { ...actionOf(planOf({ servers: [seats[0], seats[1], stranger] })), consents: sound.consents }],
    [/sign for their new share/, actionOf(planOf(), { holding: [seats[0], spare, spare, stranger] })],
    [/enough key servers get a share/, actionOf(planOf({ holders: 2 }))],
    [/key and its threshold stay/, actionOf(planOf(), dealKey(2, 3, random))],
    [/key and its threshold stay/, actionOf(planOf(), { commitments: state.committee.commitments.slice(0, 1) })],
    [/threshold of the key servers stays/, actionOf(planOf(twoLeave))],
    [/number of key servers stays/, actionOf(planOf({ servers: [...seats, spare] }))],
    [/gives a reason/, actionOf(planOf({ leaving: [] }))],
    [/vault as it is/, actionOf({ ...planOf(), basis: random(32) })],
    [/logged soon after/, actionOf({ ...planOf(), timeMs: state.head.timeMs - 3_600_000 }), { laterMs: 1 }],
    [/driver logs its plan/, sound, { author: seats[1] }],
    [/turned healing off/, sound, { order: { heal: 'off', successors: [] } }],
    [/owner has listed/, sound, { order: { heal: 'listed', successors: [stranger] } }],
    [/./, actionOf({ ...planOf(), driver: spare }), { author: spare }],
    [/./, { type: 'order', order: { heal: 'any', successors: [] } }],
  ]
  for (const [message, action, options] of refusals)
    assert.throws(() => apply(action, options), { message, kind: /invalid|denied/ })
})

test('an altered change is refused, or keeps the key and the seats that were agreed', async () => {
  const property = fc.property(altered(actionOf(planOf())), (action) => {
    const result = parsedOrRefused(() => apply(action))
    if (!result) return
    decodeRecord(vaultStateSchema, encodeRecord(result), 'the state')
    assert.deepEqual(result.committee.commitments, state.committee.commitments)
    assert.ok([seats.join(), planOf().change.servers.join()].includes(result.committee.servers.join()))
  })
  await fuzz(property, 150)
})

test('no key server consents to unseat one that answers, or deals without a majority', async () => {
  const plan = { ...planOf(), timeMs: Math.floor(placeOf(seats[0]).clock.now()) }
  const request = { ...addressOf(state), plan }
  await assert.rejects(
    call(placeOf(seats[0]), seats[1], healMethods.consent, { ...request, evidence: [] }),
    /does not find key-\d absent/,
  )
  const { consents } = actionOf(plan, { consenting: [seats[0], spare] })
  await assert.rejects(
    call(placeOf(seats[0]), seats[1], healMethods.part, { ...request, consents, dealing: random(32) }),
    /majority/,
  )
})

test('evidence convicts a dealer who signed a wrong part, and however it is damaged, never an honest one', async () => {
  const [dealer] = seats
  const { commitments, shares } = dealKey(2, 3, random)
  const told = { vault: state.id, plan: random(32), dealer, source: state.committee, commitments }
  const dealing = dealingRecord.sign(keyOf(dealer), told)
  const { id } = openDealing(dealing, state.id)
  const partOf = (part, signer = dealer) => partRecord.sign(keyOf(signer), { dealing: id, index: 1, part })
  assert.equal(await convicted(state.id, { dealing, part: partOf(shares[1]) }), dealer)
  await assert.rejects(convicted(state.id, { dealing, part: partOf(shares[1], seats[1]) }), /not its dealer's/)
  const right = { dealing, part: partOf(shares[0]) }
  await assert.rejects(convicted(state.id, right), /dealt rightly/)
  const changed = ['dealing', 'part'].map((name) =>
    damaged(right[name].body).map((body) => ({ ...right, [name]: { ...right[name], body } })),
  )
  await fuzz(
    fc.asyncProperty(fc.oneof(...changed), (evidence) => convicted(state.id, evidence).then(assert.fail, typed)),
  )
})
