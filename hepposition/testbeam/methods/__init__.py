"""The four ways to join clusters into tracks. Each follows `testbeam.protocol`."""
