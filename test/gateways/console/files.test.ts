import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { after, test } from 'node:test'
import { maxNamesSearched, pageEntries } from '../../../gateways/console/files.ts'
import { serve, smallVault, startSite } from './harness.ts'

const { network, client, vault, id, site, store, stop } = await startSite()
after(stop)

const uploadPath = (path) => `/-/api/upload?${new URLSearchParams({ vault: id, path, modifiedMs: '1000' })}`
const upload = (path, body, at = site) =>
  at.send(uploadPath(path), { method: 'PUT', headers: { authorization: at.authorization }, body })
const list = async (folder, deleted = false) =>
  (await site.call('list', { vault: id, folder, deleted })).entries.map(({ kind, path }) => `${kind} ${path}`)

test('an upload keeps its bytes, its time and its exact name', async () => {
  const bytes = randomBytes(1_500_000)
  for (const path of ['up/a+b &c=%41?#.bin', 'up/../cafe\u0301']) {
    assert.equal((await upload(path, bytes)).status, 200)
    assert.ok(bytes.equals(await vault.get(path)))
    assert.equal((await vault.stat(path)).modifiedMs, 1000)
  }
})

test('an upload that is cut short leaves the old version', async () => {
  await store('kept', 'old')
  {
    await using own = await serve(client)
    const headers = { authorization: own.authorization, 'content-length': 100, expect: '100-continue' }
    const request = own.begin(uploadPath('kept'), { method: 'PUT', headers })
    await once(request, 'continue')
    request.write('new', () => request.destroy())
    await once(request, 'error')
  }
  assert.equal((await vault.versions('kept')).length, 1)
})

test('a deleted file is listed on request, and restoring it keeps every version and its metadata', async () => {
  const attributes = { executable: true, metadata: { colour: 'green' } }
  const { version } = await vault.put('bin/old/run', 'one', { attributes })
  await store('bin/old/run', 'two')
  assert.deepEqual(await site.call('remove', { vault: id, path: 'bin/old/', folder: true }), { files: 1 })
  assert.deepEqual(await list('bin/'), [])
  assert.deepEqual(await list('bin/', true), ['folder bin/old/'])
  assert.deepEqual(await list('bin/old/', true), ['deletion bin/old/run'])
  await site.call('restore', { vault: id, path: 'bin/old/run', version })
  assert.equal(Buffer.from(await vault.get('bin/old/run')).toString(), 'one')
  assert.partialDeepStrictEqual(await vault.stat('bin/old/run'), attributes)
  const { versions } = await site.call('versions', { vault: id, path: 'bin/old/run' })
  assert.deepEqual(
    versions.map(({ kind }) => kind),
    ['file', 'deletion', 'file', 'file'],
  )
})

test('a file and a folder of one name are listed and deleted apart', async () => {
  await Promise.all(['twin/a', 'twin/a/b', 'twin/c', 'twin/c/d'].map((path) => store(path, 'x')))
  await site.call('remove', { vault: id, path: 'twin/a', folder: false })
  await site.call('remove', { vault: id, path: 'twin/c', folder: true })
  assert.deepEqual(await list('twin/'), ['folder twin/a/', 'file twin/c'])
})

test('a new folder is empty, and takes no name that is in use', async () => {
  await site.call('makeFolder', { vault: id, path: 'made/new' })
  assert.deepEqual([await list('made/'), await list('made/new/')], [['folder made/new/'], []])
  assert.equal((await site.post('makeFolder', { vault: id, path: 'made/new' })).status, 409)
  assert.equal((await site.post('makeFolder', { vault: id, path: 'made/..' })).status, 400)
})

test('pages of a folder and of a search give each name once', async () => {
  const paths = Array.from({ length: 2 * pageEntries }, (_, at) => `Crème/${1000 + at}${at % 7 ? '' : '/inner'}`)
  await vault.open.committer.commit(undefined, () =>
    paths.map((path) => ({ path, file: { kind: 'file', content: [] } })),
  )
  const twoPages = async (name, request) => {
    const first = await site.call(name, { vault: id, ...request })
    const second = await site.call(name, { vault: id, ...request, after: first.next })
    assert.deepEqual([first.entries.length, second.next], [pageEntries, undefined])
    return [...first.entries, ...second.entries].map(({ path }) => path)
  }
  const inFolder = paths.map((path) => path.replace('inner', ''))
  for (const deleted of [false, true]) assert.deepEqual(await twoPages('list', { folder: 'Crème/', deleted }), inFolder)
  assert.deepEqual(await twoPages('search', { text: '/1 CREME' }), paths)
})

test('one search request reads a bounded number of names, and the next goes on from there', async () => {
  const large = await client.createVault('large', smallVault)
  const { catalog } = large.open
  const version = { version: 1, storedMs: 0, author: client.user, file: { kind: 'file', content: [] } }
  catalog.database.transaction(() => {
    for (let at = 0; at < maxNamesSearched; at++) catalog.insert({ ...version, path: `hay/${at}` })
  })
  await store('needle', 'x', large)
  const first = await site.call('search', { vault: large.info.id, text: 'needle' })
  assert.deepEqual(first.entries, [])
  const second = await site.call('search', { vault: large.info.id, text: 'needle', after: first.next })
  assert.deepEqual([second.entries[0].path, second.next], ['needle', undefined])
})

test("members get what their role allows in their own console, and nothing once they're removed", async () => {
  const guest = network.client()
  await using theirs = await serve(guest)
  await site.call('share', { vault: id, user: guest.user, role: 'reader' })
  assert.partialDeepStrictEqual(await theirs.call('vaults'), [{ id, label: 'papers', role: 'reader' }])
  const refused = await upload('from a guest', 'x', theirs)
  assert.deepEqual([refused.status, JSON.parse(refused.text).message], [403, "the vault's reader may not write"])
  assert.equal((await theirs.post('share', { vault: id, user: guest.user, role: 'writer' })).status, 403)
  await site.call('share', { vault: id, user: guest.user, role: 'writer' })
  assert.equal((await upload('from a guest', 'x', theirs)).status, 200)
  await site.call('unshare', { vault: id, user: guest.user })
  assert.deepEqual(await site.call('members', { vault: id }), [{ user: client.user, role: 'owner' }])
  assert.equal((await theirs.post('list', { vault: id, folder: '', deleted: false })).status, 403)
})
