"""ROOT trees and histograms, provenance and atomic writes."""
