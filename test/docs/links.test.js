import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'

const ROOT = fileURLToPath(new URL('../../', import.meta.url))
const README = join(ROOT, 'README.md')
const PAGES = readdirSync(join(ROOT, 'docs'), { recursive: true })
  .filter((name) => name.endsWith('.md'))
  .map((name) => join(ROOT, 'docs', name))

function proseOf(page) {
  return readFileSync(page, 'utf8').replace(/^ *```[\s\S]*?^ *```/gm, '')
}

/** A page's relative links and images. */
function linksOf(page) {
  const text = proseOf(page).replace(/`[^`]*`/g, '')
  return [...text.matchAll(/(?:\]\(|\b(?:src|href)=")([^\s)"]+)/g)]
    .map(([, target]) => target)
    .filter((target) => !/^[a-z]+:/.test(target))
    .map((target) => {
      const [path, anchor] = decodeURI(target).split('#')
      return { target, file: path ? join(dirname(page), path) : page, anchor }
    })
}

/** The anchors that GitHub gives a page's headings. */
function anchorsOf(page) {
  const slugs = [...proseOf(page).matchAll(/^#+ (.+)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  )
  return slugs.map((slug, index) => {
    const repeats = slugs.slice(0, index).filter((earlier) => earlier === slug).length
    return repeats ? `${slug}-${repeats}` : slug
  })
}

function resolves({ file, anchor }) {
  return existsSync(file) && (!anchor || anchorsOf(file).includes(anchor))
}

t.test('every relative link and anchor resolves', async (t) => {
  const broken = [README, ...PAGES].flatMap((page) =>
    linksOf(page)
      .filter((link) => !resolves(link))
      .map(({ target }) => `${relative(ROOT, page)}: ${target}`),
  )
  t.strictSame(broken, [])
})

t.test('the README lists every page', async (t) => {
  const listed = new Set(linksOf(README).map(({ file }) => file))
  const missing = PAGES.filter((page) => !listed.has(page)).map((page) => relative(ROOT, page))
  t.strictSame(missing, [])
})
