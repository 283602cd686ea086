export default {
  base: './',
  oxc: { jsx: { runtime: 'automatic', importSource: 'preact' } },
  // Nothing is inlined, since the content security policy allows no inline script or style.
  build: { outDir: '../dist/console', emptyOutDir: true, assetsInlineLimit: 0, modulePreload: { polyfill: false } },
}
